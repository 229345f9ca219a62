/* Newton's law of cooling. It reads {"rate": ..., "room": ...}, and prints the temperature every five minutes. */
#include <math.h>
#include <stdio.h>

int main(void) {
    double rate, room;
    if (scanf(" { \"rate\" : %lf , \"room\" : %lf }", &rate, &room) != 2) {
        fputs("expected rate and room as JSON on standard input\n", stderr);
        return 1;
    }
    for (int minute = 5; minute <= 40; minute += 5) printf("%g\n", room + (90 - room) * exp(-rate * minute));
    return 0;
}
