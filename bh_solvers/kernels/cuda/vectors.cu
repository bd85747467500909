// Complex arrays come as pairs of floats.

KERNEL vector_dot(int blocks, const float* u, const float* v, Index size, double* partials) {
  float sum[1] = {0};
  UNROLL for (int n = 0; n < RUN; ++n) {
    const Index i = my_run(blocks) + n * BLOCK;
    if (i < size) sum[0] += u[i] * v[i];
  }
  sum_over_warp(sum, partials);
}

KERNEL vector_combine(int blocks, float a, const float* u, float b, const float* v, Index size, float* out) {
  UNROLL for (int n = 0; n < RUN; ++n) {
    const Index i = my_run(blocks) + n * BLOCK;
    if (i < size) out[i] = a * u[i] + b * v[i];
  }
}
