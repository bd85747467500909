// To and from a coarse grid of `nodes` columns, with a node on every factor-th pixel. One thread per output.

DEVICE float tent(int distance, int factor) { return 1 - fabsf(float(distance)) / factor; }

KERNEL coarse_restrict(int blocks, const Complex* u, const Complex* v, int h, int w, int factor, int imaginary,
                       int top, int bottom, int nodes, float* out) {
  const Index node = Index(top) * nodes + my_item(blocks);
  if (node >= Index(bottom) * nodes) return;
  const int y0 = int(node / nodes) * factor, x0 = int(node % nodes) * factor;
  float sum = 0;
  for (int y = y0 ? y0 - factor + 1 : 0; y < y0 + factor && y < h; ++y) {
    float row = 0;
    for (int x = x0 ? x0 - factor + 1 : 0; x < x0 + factor && x < w; ++x) {
      const Complex z = conjugate(u[Index(y) * w + x]) * v[Index(y) * w + x];
      row += tent(x - x0, factor) * (imaginary ? z.im : z.re);
    }
    sum += tent(y - y0, factor) * row;
  }
  out[node] = sum / (factor * factor);
}

DEVICE float interpolated(const float* coarse, int nodes, int y, int x, int factor) {
  const float* above = coarse + Index(y / factor) * nodes + x / factor;
  const float down = float(y % factor) / factor, right = float(x % factor) / factor;
  return (1 - down) * ((1 - right) * above[0] + right * above[1]) +
         down * ((1 - right) * above[nodes] + right * above[nodes + 1]);
}

// top and bottom count pixels here.
KERNEL coarse_prolong(int blocks, const Complex* g, const Complex* carrier, const float* scale, const float* phase,
                      int w, int factor, int top, int bottom, int nodes, Complex* out) {
  const Index i = Index(top) * w + my_item(blocks);
  if (i >= Index(bottom) * w) return;
  const int y = int(i / w), x = int(i % w);
  const Complex turn = {0.f, interpolated(phase, nodes, y, x, factor)};
  out[i] = interpolated(scale, nodes, y, x, factor) * g[i] + turn * carrier[i];
}

KERNEL add_windows(int blocks, const float* window, int h, int w, const int* corners, int count,
                   int top, int left, int box_h, int box_w, int width, float* out) {
  const Index item = my_item(blocks);
  if (item >= Index(box_h) * box_w) return;
  const int y = top + int(item / box_w), x = left + int(item % box_w);
  float sum = 0;
  for (int k = 0; k < count; ++k) {
    const int i = y - corners[2 * k], j = x - corners[2 * k + 1];
    if (i >= 0 && i < h && j >= 0 && j < w) sum += window[Index(i) * w + j];
  }
  out[Index(y) * width + x] += sum;
}
