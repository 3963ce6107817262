/* Runs a form's kernel over all cells, and adds its results up. See cell_loop.py.
 * INDEX is PETSc's integer type. */

#include <stddef.h>
#include <stdint.h>

enum { AHEAD = 4 }; /* cells */

/* It takes some cells side by side: their entry k is at [k * lanes + lane]. */
typedef void Kernel(double *tensors, const double *inputs, const double *constants);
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
    ptrdiff_t input_count, cells, lanes;
    double *gathered, *tensors; /* room for the kernel */
} Form;

/* Its first `rows` rows and columns can be written directly, as blocks in compressed rows.
 * Of a cell's tensor it takes the rows and columns `first`, `first + step`, and so on. */
typedef struct {
    Array array;
    void *handle;
    ptrdiff_t first, step, rows;
    const INDEX *starts, *columns;
    uint8_t *hints; /* where in its row each block of each cell was last found */
} Matrix;

/* Runs the kernel on the cells from `first` on, and gives their number. Spare lanes repeat one. */
static ptrdiff_t tabulate(const Form *form, ptrdiff_t first)
{
    const ptrdiff_t lanes = form->lanes, left = form->cells - first;
    double *restrict to = form->gathered;
    for (const Array *input = form->inputs; input < form->inputs + form->input_count; input++) {
        const ptrdiff_t count = input->count, width = input->width;
        for (ptrdiff_t i = 0; i < count; i++, to += width * lanes)
            for (ptrdiff_t lane = 0; lane < lanes; lane++) {
                const ptrdiff_t cell = first + (lane < left ? lane : 0);
                const double *from = input->values + input->dofs[cell * count + i] * width;
                for (ptrdiff_t k = 0; k < width; k++)
                    to[k * lanes + lane] = from[k];
            }
    }
    form->kernel(form->tensors, form->gathered, form->constants);
    return left < lanes ? left : lanes;
}

void add_to_vector(const Form *form, const Array *vector)
{
    const ptrdiff_t count = vector->count, width = vector->width, lanes = form->lanes;
    for (ptrdiff_t first = 0; first < form->cells; first += lanes)
        for (ptrdiff_t lane = 0, used = tabulate(form, first); lane < used; lane++)
            for (ptrdiff_t i = 0; i < count; i++) {
                double *to = vector->values + vector->dofs[(first + lane) * count + i] * width;
                for (ptrdiff_t k = 0; k < width; k++)
                    to[k] += form->tensors[(i * width + k) * lanes + lane];
            }
}

static INDEX search(const INDEX *columns, INDEX length, INDEX wanted)
{
    INDEX low = 0;
    for (; length > 32; length -= length / 2)
        low += columns[low + length / 2] <= wanted ? length / 2 : 0;
    INDEX place = low; /* On a short row, counting is faster than halving. */
    for (INDEX k = low; k < low + length - 1; k++)
        place += columns[k] < wanted;
    return place;
}

/* Finds the block of each pair of the cell's dofs. Gives 0 if one cannot be written directly. */
static int locate(const Matrix *matrix, ptrdiff_t cell, double **restrict blocks)
{
    const ptrdiff_t count = matrix->array.count, area = matrix->array.width * matrix->array.width;
    const int32_t *dofs = matrix->array.dofs + cell * count;
    uint8_t *restrict hint = matrix->hints + cell * count * count;
    for (ptrdiff_t i = 0; i < count; i++) {
        if (dofs[i] >= matrix->rows)
            return 0;
        const INDEX start = matrix->starts[dofs[i]], length = matrix->starts[dofs[i] + 1] - start;
        const INDEX *columns = matrix->columns + start;
        double *row = matrix->array.values + start * area;
        for (ptrdiff_t j = 0; j < count; j++, hint++) {
            INDEX place = *hint;
            if (place >= length || columns[place] != dofs[j]) {
                *hint = place = search(columns, length, dofs[j]);
                if (!length || columns[place] != dofs[j])
                    return 0;
            }
            *blocks++ = row + place * area;
        }
    }
    return 1;
}

/* A cell's blocks have often left the cache since its neighbours had them. */
static inline __attribute__((always_inline)) void prefetch(const Matrix *matrix, ptrdiff_t cell)
{
    const ptrdiff_t count = matrix->array.count, area = matrix->array.width * matrix->array.width;
    const int32_t *dofs = matrix->array.dofs + cell * count;
    const uint8_t *hint = matrix->hints + cell * count * count;
    for (ptrdiff_t i = 0; i < count && dofs[i] < matrix->rows; i++)
        for (ptrdiff_t j = 0; j < count; j++) {
            const double *block = matrix->array.values + (matrix->starts[dofs[i]] + *hint++) * area;
            for (ptrdiff_t k = 0; k < area; k += 8)
                __builtin_prefetch(block + k, 1);
        }
}

/* Where a cell's tensor is: its entry (i, j) is at `start[i * down + j * across]`. */
typedef struct {
    const double *start;
    ptrdiff_t down, across;
} Tensor;

/* PETSc stores each block by columns. */
static inline void add_blocks(double **blocks, Tensor tensor, ptrdiff_t count,
                              const ptrdiff_t width)
{
    for (ptrdiff_t i = 0; i < count; i++)
        for (ptrdiff_t j = 0; j < count; j++) {
            double *restrict to = *blocks++;
            const double *from = tensor.start + (i * tensor.down + j * tensor.across) * width;
#pragma GCC unroll 5
            for (ptrdiff_t b = 0; b < width; b++)
#pragma GCC unroll 5
                for (ptrdiff_t a = 0; a < width; a++)
                    to[b * width + a] += from[a * tensor.down + b * tensor.across];
        }
}

static int add_cell(const Matrix *matrix, ptrdiff_t cell, Tensor tensor, Insert *insert, int adding)
{
    const ptrdiff_t count = matrix->array.count, width = matrix->array.width, side = count * width;
    const int32_t *dofs = matrix->array.dofs + cell * count;
    double *blocks[count * count];
    if (!locate(matrix, cell, blocks)) {
        INDEX wide[count];
        double packed[side * side];
        for (ptrdiff_t i = 0; i < count; i++)
            wide[i] = dofs[i];
        for (ptrdiff_t i = 0; i < side; i++)
            for (ptrdiff_t j = 0; j < side; j++)
                packed[i * side + j] = tensor.start[i * tensor.down + j * tensor.across];
        return insert(matrix->handle, count, wide, count, wide, packed, adding);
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
    const ptrdiff_t lanes = form->lanes, row = matrices->array.count * matrices->array.width * lanes;
    for (ptrdiff_t first = 0; first < form->cells; first += lanes)
        for (ptrdiff_t lane = 0, used = tabulate(form, first); lane < used; lane++)
            for (const Matrix *matrix = matrices; matrix < matrices + matrix_count; matrix++) {
                if (matrix->array.width > 2 && first + lane + AHEAD < form->cells)
                    prefetch(matrix, first + lane + AHEAD);
                const double *start = form->tensors + lane + matrix->first * (row + lanes);
                const Tensor tensor = {start, matrix->step * row, matrix->step * lanes};
                const int error = add_cell(matrix, first + lane, tensor, insert, adding);
                if (error)
                    return error;
            }
    return 0;
}
