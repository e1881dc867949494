// The paper's experiments as one-thread C loops, with the arithmetic that jaxsplit does:
// Horner's form on the linear operators, and Runge-Kutta stages on the others.
// T is the type of a step's arithmetic: double, or double complex.
#include <complex.h>
#include <stdlib.h>

// out = y + h L z in row i, where L is operator k. Ghost nodes mirror the grid.
static inline void row(int k, int n, int i, T h, const T *y, const T *z, T *restrict out) {
    const T *a = z + n * (i ? i - 1 : 1), *m = z + n * i, *b = z + n * (i < n - 1 ? i + 1 : n - 2);
    y += n * i, out += n * i;
    h *= k ? 0.01 * (n - 1) * (n - 1) : 5.0 * (n - 1);
    if (k == 0) {
        out[0] = y[0] + h * (b[0] - a[0]);
        for (int j = 1; j < n - 1; j++) out[j] = y[j] + h * (b[j] - a[j] + m[j + 1] - m[j - 1]);
        out[n - 1] = y[n - 1] + h * (b[n - 1] - a[n - 1]);
    } else if (k == 1) {
        for (int j = 0; j < n; j++) out[j] = y[j] + h * (a[j] + b[j] - 2 * m[j]);
    } else {
        out[0] = y[0] + h * 2 * (m[1] - m[0]);
        for (int j = 1; j < n - 1; j++) out[j] = y[j] + h * (m[j - 1] + m[j + 1] - 2 * m[j]);
        out[n - 1] = y[n - 1] + h * 2 * (m[n - 2] - m[n - 1]);
    }
}

static inline T reaction(T u) { return 100 * u * (u - 0.5) * (1 - u); }

void adr(int n, int steps, int flows, const int *sequence, const T *sizes, double *u) {
    T *memory = malloc(3 * sizeof(T) * n * n), *y = memory, *p = y + n * n, *q = p + n * n;
    for (int c = 0; c < n * n; c++) y[c] = u[c];
    for (int step = 0; step < steps; step++) {
        for (int f = 0; f < flows; f++) {
            T h = sizes[f];
            if (sequence[f] == 3) {
                for (int c = 0; c < n * n; c++) {
                    T k1 = reaction(y[c]), k2 = reaction(y[c] + h / 2 * k1);
                    T k3 = reaction(y[c] + h / 2 * k2), k4 = reaction(y[c] + h * k3);
                    y[c] += h / 6 * (k1 + 2 * (k2 + k3) + k4);
                }
                continue;
            }
            const T *from[] = {y, p, q, p};
            T *to[] = {p, q, p, q}, *old = y;
            for (int s = 0; s < 4; s++)
                for (int i = 0; i < n; i++) row(sequence[f], n, i, h / (4 - s), y, from[s], to[s]);
            y = q, q = old;
        }
        if (sizeof(T) > sizeof(double))
            for (int c = 0; c < n * n; c++) y[c] = creal(y[c]);
    }
    for (int c = 0; c < n * n; c++) u[c] = creal(y[c]);
    free(memory);
}

void ode(int steps, int flows, const int *sequence, const T *sizes, double complex *state) {
    double complex u = *state;
    for (int step = 0; step < steps; step++)
        for (int f = 0; f < flows; f++) {
            T h = sizes[f];
            if (sequence[f] < 2) {
                double complex z = h * (sequence[f] ? 0.05 : I);
                u += z * (u + z / 2 * (u + z / 3 * u));
                continue;
            }
            double complex k1 = -0.5 * u * u * u, v = u + h / 2 * k1, k2 = -0.5 * v * v * v;
            v = u + h * (2 * k2 - k1);
            u += h / 6 * (k1 + 4 * k2 - 0.5 * v * v * v);
        }
    *state = u;
}
