// The passes of magnifying.py. A thread takes RUN columns, which share their weights.

struct Point {
  int corner;  // the row under the first tap
  float weights[TAPS];
};

// Far beyond the image, all taps read its outer row, so a point may as well lie near it.
DEVICE Point point_at(double place, int rows, const float* series, int powers) {
  place = fmin(fmax(place, -double(TAPS)), double(rows + TAPS));
  const float fraction = float(2 * (place - floor(place)) - 1);
  Point point = {int(floor(place)) - (TAPS / 2 - 1), {}};
  for (int power = 0; power < powers; ++power)
    UNROLL for (int tap = 0; tap < TAPS; ++tap)
      point.weights[tap] = point.weights[tap] * fraction + series[power * TAPS + tap];
  return point;
}

DEVICE int row_under(const Point& point, int tap, int rows) {
  const int row = point.corner + tap;
  return row < 0 ? 0 : row < rows ? row : rows - 1;
}

// A frame is one point.
KERNEL read_turned(int blocks, const Complex* image, int rows, int columns, double first, double pitch,
                   const float* series, int powers, int points, Complex* out) {
  const Index i = my_frame(blocks), own = my_run(blocks);
  if (own >= columns) return;
  const Point point = point_at(first + pitch * i, rows, series, powers);
  for (Index x = own; x < columns && x < own + RUN * BLOCK; x += BLOCK) {
    Complex sum = {0, 0};
    UNROLL for (int tap = 0; tap < TAPS; ++tap)
      sum += point.weights[tap] * image[Index(row_under(point, tap, rows)) * columns + x];
    out[x * points + i] = sum;
  }
}

// A frame is one row of the image. It gathers from the points near it, and an outer row from all beyond it too.
KERNEL add_turned(int blocks, Complex* image, int rows, int columns, double first, double pitch,
                  const float* series, int powers, int points, const Complex* values) {
  const Index row = my_frame(blocks), own = my_run(blocks);
  if (own >= columns) return;
  const double low = row == 0 ? 0 : (row - TAPS / 2 - 1 - first) / pitch;
  const double high = row == rows - 1 ? points : (row + TAPS / 2 + 1 - first) / pitch;
  Complex sums[RUN] = {};
  for (Index i = Index(fmin(fmax(low, 0.0), double(points))); i < points && i <= high; ++i) {
    const Point point = point_at(first + pitch * i, rows, series, powers);
    float weight = 0;
    UNROLL for (int tap = 0; tap < TAPS; ++tap)
      if (row_under(point, tap, rows) == row) weight += point.weights[tap];
    UNROLL for (int j = 0; j < RUN; ++j)
      if (own + j * BLOCK < columns) sums[j] += weight * values[(own + j * BLOCK) * points + i];
  }
  UNROLL for (int j = 0; j < RUN; ++j)
    if (own + j * BLOCK < columns) image[row * columns + own + j * BLOCK] += sums[j];
}
