# Declares the vectorised loops in c/. The headers say what each one does.

from libc.stdint cimport int64_t, uint8_t


cdef extern from "simd.h" nogil:
    void ZS_CHECK(bint condition)
    int64_t zs_count_beyond(const double *x, int n, double limit)
    double zs_mean_and_extent(const double *x, int n, double *low, double *high)
    void zs_subtract(const double *x, int n, double amount, double *out)
    void zs_tally(const double *x, int n, double scale, double *tally)
    double zs_squared_distance(const double *x, const double *y, int n)
    void zs_round(double *x, int n)


cdef extern from "bitpack.h" nogil:
    enum:
        ZS_TILE
        ZS_GROUP_BYTES
    uint8_t *zs_pack_tile(const double *tile, int rows, int columns, size_t stride, uint8_t *out)


cdef extern from "skinny.h" nogil:
    const uint8_t *zs_unpack_tile(
        const uint8_t *data, const uint8_t *end, int rows, int columns, double *tile, size_t stride
    )
    void zs_skinny_product(
        const double *a, size_t a_stride, int rows, int inner, const double *b, size_t b_down, size_t b_across,
        int columns, const double *add, size_t add_stride, double *out, size_t out_stride
    )
    void zs_skinny_add_gram(
        const double *a, size_t stride, int rows, int columns, bint is_trapezoid, double *out, size_t out_stride
    )


cdef extern from "transposing.h" nogil:
    void zs_transpose(const double *a, ptrdiff_t a_stride, int rows, int columns, double *out, size_t out_stride)
