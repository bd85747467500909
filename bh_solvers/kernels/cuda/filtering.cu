// One pass of a filter of filtering.py. A complex image is a real one of twice the width.

// A thread for each value of a frame, which is (lines, size, step) with the filtered axis in the middle.
KERNEL filter_along(int blocks, const float* images, int is_shared, Index values, int size, int step,
                    const float* taps, int length, const int* firsts, const int* places, float* out) {
  const Index frame = my_frame(blocks), item = my_item(blocks);
  if (item >= values) return;
  const Index own = item / step % size;
  const float* line = images + (is_shared ? 0 : frame * values) + item - own * step;
  float sum = 0;
  for (int t = 0; t < length; ++t) {
    const Index place = places[firsts[frame] + own + t];
    if (place >= 0) sum += taps[frame * length + t] * line[place * step];
  }
  out[frame * values + item] = sum;
}
