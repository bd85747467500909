// A view's tile and its logarithm, as in exponential.py.

// A thread for each pixel of the tile. Without `tile` it is the exponential, and with it the tangent.
// numbers: the exposure, and the value of the air.
KERNEL lay_out_tile(int blocks, const float* logarithm, int columns, int channels, int rows, const Complex* mix,
                    int top, int left, int height, int width, const float* numbers, const Complex* tile,
                    Complex* out) {
  const Index item = my_item(blocks), x = item % width - left, row = item / width - top;
  if (item >= Index(height) * width) return;
  if (x < 0 || x >= columns) {
    out[item] = {numbers[1], 0};
    return;
  }
  const Index y = row < 0 ? 0 : row < rows ? row : rows - 1;
  Complex z = {numbers[0], 0};
  for (int c = 0; c < channels; ++c) z += logarithm[(x * channels + c) * rows + y] * mix[c];
  if (tile) {
    out[item] = z * tile[(top + y) * width + left + x];
    return;
  }
  Complex turn;
  sincospif(z.im * 0.318309886f, &turn.im, &turn.re);  // sincosf would need local memory for large angles.
  out[item] = expf(z.re) * turn;
}

// A thread for each pixel of the logarithm. An outer row also takes the rows that repeat it.
KERNEL fold_tile(int blocks, float* g_logarithm, int columns, int channels, int rows, const Complex* mix, int top,
                 int left, int height, int width, const Complex* tile, const Complex* g_tile) {
  const Index item = my_item(blocks), x = item % columns, y = item / columns;
  if (y >= rows) return;
  Complex g = {0, 0};
  for (Index row = y == 0 ? 0 : top + y; row < (y == rows - 1 ? height : top + y + 1); ++row)
    g += g_tile[row * width + left + x];
  const Complex z = conjugate(tile[(top + y) * width + left + x]) * g;
  for (int c = 0; c < channels; ++c) g_logarithm[(x * channels + c) * rows + y] += inner(mix[c], z);
}
