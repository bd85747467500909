// `moved` of warping.py. A thread takes a whole line along the axis, since the adjoint adds along it.

DEVICE float field_at(const float* across, const float* rest, int rank, int nz, int y, int x, int z) {
  float sum = 0;
  _Pragma("unroll 1") for (int j = 0; j < rank; ++j) sum += across[x * rank + j] * rest[(Index(y) * rank + j) * nz + z];
  return sum;
}

KERNEL move_lines(int blocks, const float* volume, int ny, int nx, int channels, int nz, int axis, int rank,
                  const float* shift_across, const float* shift_rest, const float* gain_across,
                  const float* gain_rest, const float* table, int back, float* out) {
  const int count = axis == 0 ? ny : axis == 1 ? nx : nz, inner = axis == 2 ? nx : nz;
  const Index item = my_item(blocks), stride = axis == 0 ? Index(nx) * channels * nz : axis == 1 ? channels * nz : 1;
  if (item >= Index(ny) * nx * nz / count) return;
  const int a = item / inner, b = item % inner;
  for (int own = 0; own < count; ++own) {
    const int y = axis == 0 ? own : a, x = axis == 0 ? a : axis == 1 ? own : b, z = axis == 2 ? own : b;
    const float shift = fminf(fmaxf(field_at(shift_across, shift_rest, rank, nz, y, x, z), -count - 5), count + 5);
    const float gain = field_at(gain_across, gain_rest, rank, nz, y, x, z);
    const float whole = floorf(shift), steps = (shift - whole) * WINDOW_STEPS, part = steps - int(steps);
    const float* low = table + 8 * int(steps);
    _Pragma("unroll 1") for (int tap = 0; tap < 6; ++tap) {
      const float weight = gain * (low[tap] + part * (low[8 + tap] - low[tap]));
      const int place = own + int(whole) - 2 + tap, inside = place < 0 ? 0 : place < count ? place : count - 1;
      _Pragma("unroll 1") for (int channel = 0; channel < channels; ++channel) {
        const Index voxel = ((Index(y) * nx + x) * channels + channel) * nz + z, cell = voxel + (inside - own) * stride;
        if (back) out[cell] += weight * volume[voxel];
        else out[voxel] += weight * volume[cell];
      }
    }
  }
}
