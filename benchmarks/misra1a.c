/* NIST's Misra1a model as a program. It reads {"b1": ..., "b2": ...}, takes the pressures x as its arguments,
   and prints b1 (1 - exp(-b2 x)) to six digits. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    double b1, b2;
    if (scanf(" { \"b1\" : %lf , \"b2\" : %lf }", &b1, &b2) != 2) {
        fputs("expected b1 and b2 as JSON on standard input\n", stderr);
        return 1;
    }
    for (int i = 1; i < argc; i++) printf("%.6g\n", b1 * (1 - exp(-b2 * atof(argv[i]))));
    return 0;
}
