/* Workload A by hand: Newton's method for the logistic distribution, with standard errors.
 *
 * With z = (y - m)/s, e = exp(-|z|) and t = tanh(z/2) = sign(z)(1 - e)/(1 + e), a row's
 * log-density is -|z| - 2 log(1 + e) - log s. Its derivatives in (m, log s) need only t and
 * w = (1 - t*t)/2. Rows are padded to whole vectors, so that no scalar remainder is left.
 */
#include <math.h>
#include <string.h>

enum { LANES = 8, MAX_ROWS = 1024 };

typedef struct { double value, gm, gs, jmm, jms, jss; } Sums;

static Sums evaluate(const double *y, const double *on, int padded, int n, double m, double u) {
    const double r = exp(-u);
    double value = 0, st = 0, szt = 0, sw = 0, szw = 0, szzw = 0;
#pragma omp simd simdlen(LANES) reduction(+ : value, st, szt, sw, szw, szzw)
    for (int i = 0; i < padded; i++) {
        const double z = (y[i] - m) * r, a = fabs(z), e = exp(-a);
        const double t = copysign((1 - e) / (1 + e), z), w = on[i] * (1 - t * t) / 2;
        value -= on[i] * (a + 2 * log(1 + e));
        st += on[i] * t, szt += on[i] * z * t;
        sw += w, szw += z * w, szzw += z * z * w;
    }
    return (Sums){value - n * u, r * st, szt - n, r * r * sw, r * (st + szw), szt + szzw};
}

/* A row of `out` per problem: location, scale, and their standard errors. */
void fit_logistic(const double *data, long problems, int n, double loc, double scale, double *out) {
    const int padded = (n + LANES - 1) / LANES * LANES;
#pragma omp parallel for schedule(dynamic, 256)
    for (long k = 0; k < problems; k++) {
        double y[MAX_ROWS] __attribute__((aligned(64))), on[MAX_ROWS] __attribute__((aligned(64)));
        memcpy(y, data + k * n, n * sizeof(double));
        for (int i = 0; i < padded; i++) on[i] = i < n;
        for (int i = n; i < padded; i++) y[i] = y[0];

        double m = loc, u = log(scale), dm = 0, du = 0, det = 1;
        Sums at = evaluate(y, on, padded, n, m, u);
        for (int pass = 0, fresh = 1; pass < 200; pass++) {
            if (fresh) {
                det = at.jmm * at.jss - at.jms * at.jms;
                const double cross = det > 0 ? at.jms : 0, d = det > 0 ? det : at.jmm * at.jss;
                dm = (at.jss * at.gm - cross * at.gs) / d;
                du = (at.jmm * at.gs - cross * at.gm) / d;
                if (det > 0 && at.gm * dm + at.gs * du < 2e-12) break;
            }
            const Sums trial = evaluate(y, on, padded, n, m + dm, u + du);
            fresh = trial.value > at.value - 1e-11;
            if (fresh) m += dm, u += du, at = trial;
            else dm /= 2, du /= 2;
        }
        const double s = exp(u + du);
        double *row = out + 4 * k;
        row[0] = m + dm, row[1] = s, row[2] = sqrt(at.jss / det), row[3] = s * sqrt(at.jmm / det);
    }
}
