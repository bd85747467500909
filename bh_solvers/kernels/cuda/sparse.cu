// out = matrix · dense, for a matrix in compressed rows. A warp's threads take neighbouring lanes of one row.

KERNEL sparse_product(int blocks, const Index* starts, const int* columns, const float* weights, Index rows,
                      int lanes, const float* dense, float* out) {
  const Index item = my_item(blocks), row = item / lanes, lane = item % lanes;
  if (row >= rows) return;
  float sum = 0;
  for (Index i = starts[row]; i < starts[row + 1]; ++i) sum += weights[i] * dense[Index(columns[i]) * lanes + lane];
  out[item] = sum;
}
