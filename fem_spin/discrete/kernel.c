/* Ends the code that FFCx makes for a form; see kernel.py, which defines the names in capitals.
 *
 * It runs the form's kernels on LANES cells, whose entry k is at [k * LANES + lane]. Once all
 * other loops are unrolled, the compiler turns the loop over the lanes into vector instructions. */

#if LANES > 1
#define UNROLLED _Pragma("GCC unroll 4096")
#else
#define UNROLLED
#endif

const int lanes = LANES, coefficients[] = {COEFFICIENTS -1};
const int coefficient_count = sizeof coefficients / sizeof(int) - 1;

void tabulate(double *restrict tensors, const double *restrict inputs,
              const double *restrict constants)
{
    for (int lane = 0; lane < LANES; lane++) {
        double tensor[OUTPUTS], given[INPUTS];
        UNROLLED for (int k = 0; k < OUTPUTS; k++)
            tensor[k] = 0;
        UNROLLED for (int k = 0; k < INPUTS; k++)
            given[k] = inputs[k * LANES + lane];
        KERNELS(tensor, given + COORDINATES, constants, given, NULL, NULL, NULL);
        UNROLLED for (int k = 0; k < OUTPUTS; k++)
            tensors[k * LANES + lane] = tensor[k];
    }
}
