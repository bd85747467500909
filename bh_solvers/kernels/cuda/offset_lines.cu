// The taps of offset_lines.py. A frame is one channel of one plane, and `table` is polar.py's window_table.

struct Taps {
  int first;
  float weights[WINDOW_TAPS];
};

DEVICE Taps window_taps(double position, const float* table) {
  Taps taps;
  taps.first = int(ceil(position - WINDOW_TAPS / 2.0));
  const double steps = (taps.first - (position - WINDOW_TAPS / 2.0)) * WINDOW_STEPS;
  const float *low = table + 8 * int(steps), part = float(steps - int(steps));
  UNROLL for (int a = 0; a < WINDOW_TAPS; ++a) taps.weights[a] = low[a] + part * (low[8 + a] - low[a]);
  return taps;
}

DEVICE int around(int cell, int side) { return (cell + 2 * side) % side; }

// A thread for each point.
KERNEL read_lines(int blocks, const Complex* grids, int side, const double* cells, int angles, int reach, int first,
                  int channels, const float* table, Complex* points) {
  const Index frame = my_frame(blocks), item = my_item(blocks), count = 2 * reach + 1;
  if (item >= angles * count) return;
  const double *line = cells + 4 * (item / count), j = item % count - reach, plane = first + frame / channels;
  const double y = plane * line[2] + j * line[0], x = plane * line[3] + j * line[1];
  Complex sum = {0, 0};
  if (fmax(fabs(y), fabs(x)) <= side / 2.0) {
    const Taps down = window_taps(y, table), across = window_taps(x, table);
    UNROLL for (int a = 0; a < WINDOW_TAPS; ++a) {
      const Complex* row = grids + (frame * side + around(down.first + a, side)) * side;
      UNROLL for (int b = 0; b < WINDOW_TAPS; ++b)
        sum += down.weights[a] * across.weights[b] * row[around(across.first + b, side)];
    }
  }
  points[frame * angles * count + item] = sum;
}

// A thread for each row of a grid, which starts at zero. It takes the stretch of each line that passes its row.
KERNEL spread_lines(int blocks, Complex* grids, int side, const double* cells, int angles, int reach, int first,
                    int channels, const float* table, const Complex* points) {
  const Index frame = my_frame(blocks), own = my_item(blocks), count = 2 * reach + 1;
  if (own >= side) return;
  Complex* row = grids + (frame * side + own) * side;
  const double plane = first + frame / channels, near = WINDOW_TAPS / 2.0 + 0.01;
  for (int angle = 0; angle < angles; ++angle) {
    const double *line = cells + 4 * angle, step = fabs(line[0]) < 1e-9 ? 1e-9 : line[0];
    for (int cell = own - side; cell < side; cell += side) {
      const double one = (cell - near - plane * line[2]) / step, other = (cell + near - plane * line[2]) / step;
      const double last = fmin(fmax(one, other), double(reach));
      for (double j = ceil(fmax(fmin(one, other), -double(reach))); j <= last; ++j) {
        const double y = plane * line[2] + j * line[0], x = plane * line[3] + j * line[1];
        if (fmax(fabs(y), fabs(x)) > side / 2.0) continue;
        const Taps down = window_taps(y, table), across = window_taps(x, table);
        if (cell < down.first || cell >= down.first + WINDOW_TAPS) continue;
        float weight = 0;  // An index that is known only at run time would keep the taps out of the registers.
        UNROLL for (int a = 0; a < WINDOW_TAPS; ++a) weight += cell == down.first + a ? down.weights[a] : 0.0f;
        const Complex z = weight * points[(frame * angles + angle) * count + reach + int(j)];
        UNROLL for (int b = 0; b < WINDOW_TAPS; ++b) row[around(across.first + b, side)] += across.weights[b] * z;
      }
    }
  }
}
