/* Runs a kernel from FFCx over all cells, and adds its results up. See cell_loop.py.
 * INDEX is PETSc's integer type. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef void Kernel(double *tensor, const double *coefficients, const double *constants,
                    const double *corners, const int *, const uint8_t *, void *);
typedef int Insert(void *matrix, INDEX, const INDEX *, INDEX, const INDEX *, const double *, int);

/* An array in which each cell has `count` dofs, with `width` values at each. */
typedef struct {
    double *values;
    const int32_t *dofs;
    ptrdiff_t count, width;
} Array;

/* The first of the `inputs` is the mesh's coordinates, and the others are the coefficients. */
typedef struct {
    Kernel *kernel;
    const double *constants;
    const Array *inputs;
    ptrdiff_t input_count, cells;
    double *gathered, *tensor; /* room for one cell */
} Form;

/* Its first `rows` rows and columns can be written directly, as blocks in compressed rows.
 * With `picks`, it takes only those rows and columns of the cell's tensor. */
typedef struct {
    Array array;
    void *handle;
    ptrdiff_t rows;
    const INDEX *starts, *columns;
    const int32_t *picks;
    INDEX *places; /* room for one number for each row */
} Matrix;

static void tabulate(const Form *form, ptrdiff_t cell, ptrdiff_t size)
{
    double *restrict to = form->gathered;
    for (const Array *input = form->inputs; input < form->inputs + form->input_count; input++)
        for (ptrdiff_t i = 0, count = input->count, width = input->width; i < count; i++) {
            const double *from = input->values + input->dofs[cell * count + i] * width;
            for (ptrdiff_t k = 0; k < width; k++)
                *to++ = from[k];
        }
    memset(form->tensor, 0, size * sizeof(double));
    const double *coefficients = form->gathered + form->inputs->count * form->inputs->width;
    form->kernel(form->tensor, coefficients, form->constants, form->gathered, NULL, NULL, NULL);
}

void add_to_vector(const Form *form, const Array *vector)
{
    const ptrdiff_t count = vector->count, width = vector->width;
    for (ptrdiff_t cell = 0; cell < form->cells; cell++) {
        tabulate(form, cell, count * width);
        for (ptrdiff_t i = 0; i < count; i++) {
            double *to = vector->values + vector->dofs[cell * count + i] * width;
            for (ptrdiff_t k = 0; k < width; k++)
                to[k] += form->tensor[i * width + k];
        }
    }
}

/* Finds the block of each pair of the cell's dofs. Gives 0 if one cannot be written directly. */
static int locate(const Matrix *matrix, const int32_t *dofs, double **blocks)
{
    const ptrdiff_t count = matrix->array.count, area = matrix->array.width * matrix->array.width;
    const INDEX *restrict columns = matrix->columns;
    INDEX *restrict places = matrix->places;
    for (ptrdiff_t i = 0; i < count; i++)
        if (dofs[i] >= matrix->rows)
            return 0;
    for (ptrdiff_t i = 0; i < count; i++) {
        const INDEX start = matrix->starts[dofs[i]], end = matrix->starts[dofs[i] + 1];
        for (INDEX k = start; k < end; k++)
            places[columns[k]] = k;
        for (ptrdiff_t j = 0; j < count; j++) {
            const INDEX place = places[dofs[j]];
            if (place < start || place >= end) /* It is left over from another row. */
                return 0;
            *blocks++ = matrix->array.values + place * area;
        }
    }
    return 1;
}

/* The tensor is stored by rows, and PETSc's blocks by columns. */
static inline void add_blocks(double **blocks, const double *restrict tensor, ptrdiff_t count,
                              const ptrdiff_t width)
{
    for (ptrdiff_t i = 0; i < count; i++)
        for (ptrdiff_t j = 0; j < count; j++) {
            double *restrict to = *blocks++;
            const double *from = tensor + (i * count * width + j) * width;
            for (ptrdiff_t b = 0; b < width; b++)
                for (ptrdiff_t a = 0; a < width; a++)
                    to[b * width + a] += from[a * count * width + b];
        }
}

static int add_cell(const Matrix *matrix, ptrdiff_t cell, const double *tensor, Insert *insert,
                    int adding)
{
    const ptrdiff_t count = matrix->array.count, width = matrix->array.width;
    const int32_t *dofs = matrix->array.dofs + cell * count;
    double *blocks[count * count];
    if (!locate(matrix, dofs, blocks)) {
        INDEX wide[count];
        for (ptrdiff_t i = 0; i < count; i++)
            wide[i] = dofs[i];
        return insert(matrix->handle, count, wide, count, wide, tensor, adding);
    }
    switch (width) { /* A constant width lets the compiler unroll. */
    case 1: add_blocks(blocks, tensor, count, 1); break;
    case 2: add_blocks(blocks, tensor, count, 2); break;
    case 5: add_blocks(blocks, tensor, count, 5); break;
    default: add_blocks(blocks, tensor, count, width);
    }
    return 0;
}

/* The first of the matrices takes the whole tensor. Gives PETSc's error code. */
int add_to_matrices(const Form *form, const Matrix *matrices, ptrdiff_t matrix_count,
                    Insert *insert, int adding)
{
    const ptrdiff_t side = matrices->array.count * matrices->array.width;
    for (ptrdiff_t cell = 0; cell < form->cells; cell++) {
        tabulate(form, cell, side * side);
        int error = add_cell(matrices, cell, form->tensor, insert, adding);
        for (const Matrix *part = matrices + 1; !error && part < matrices + matrix_count; part++) {
            const ptrdiff_t count = part->array.count;
            double picked[count * count];
            for (ptrdiff_t i = 0; i < count; i++)
                for (ptrdiff_t j = 0; j < count; j++)
                    picked[i * count + j] = form->tensor[part->picks[i] * side + part->picks[j]];
            error = add_cell(part, cell, picked, insert, adding);
        }
        if (error)
            return error;
    }
    return 0;
}
