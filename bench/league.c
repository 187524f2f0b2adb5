/* The basketball likelihood as a plain loop, at `count` points of `n` parameters. */
#include <math.h>

void evaluate(long count, long n, const double *points, long games, const long *team1,
              const long *team2, const double *home, const double *total, const double *margin,
              double *values) {
    double positive[n], strength[n];
    for (long p = 0; p < count; p++) {
        const double *x = points + p * n;
        for (long i = 0; i < n; i++) positive[i] = exp(x[i]);
        strength[0] = 1;
        for (long i = 4; i < n; i++) strength[i - 3] = positive[i];
        double sum = 0, per_total = 1 / positive[2], per_margin = 1 / positive[3];
        for (long g = 0; g < games; g++) {
            double ratio = strength[team1[g]] / strength[team2[g]];
            double first = positive[0] * ratio * (1 + home[g] * (positive[1] - 1));
            double second = positive[0] / ratio;
            double a = (total[g] - first - second) * per_total;
            double b = (margin[g] - first + second) * per_margin;
            sum += a * a + b * b;
        }
        values[p] = sum / 2 + games * (x[2] + x[3] + log(M_PI));
    }
}
