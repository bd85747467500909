// The sinc shift fused with the probe.
//
// A thread owns a strip of RUN rows in one column, and keeps it in registers. It filters each row that the strip
// needs once, so a pixel costs 15 cached reads instead of 64.
//
// corners: (frames, 2). weights: (frames, axis, value or slope, TAPS).
// probe_step: the distance between two frames' probes, 0 if they share one.

struct Strip {
  int top, column, rows;  // No rows: the thread lies beyond the image.
};

DEVICE Strip my_strip(int blocks, int h, int w) {
  const Index item = my_item(blocks);
  const int top = int(item / w) * RUN;
  return {top, int(item % w), top >= h ? 0 : h - top < RUN ? h - top : RUN};
}

// A strip of a patch, and its derivatives by the row and the column of its position.
struct Patch {
  Complex value[RUN], down[RUN], across[RUN];
};

template <bool SLOPES>
DEVICE Patch shifted(const Complex* obj, int width, const int* corner, const float* weights, Strip strip) {
  const Complex* first = obj + Index(corner[0] + strip.top) * width + corner[1] + strip.column;
  float taps[4 * TAPS];
  UNROLL for (int t = 0; t < 4 * TAPS; ++t) taps[t] = weights[t];
  Patch patch = {};
  UNROLL for (int r = 0; r < RUN + TAPS - 1; ++r) {
    if (r >= strip.rows + TAPS - 1) continue;
    Complex row = {}, slope = {};
    UNROLL for (int j = 0; j < TAPS; ++j) {
      const Complex z = first[Index(r) * width + j];
      row += taps[2 * TAPS + j] * z;
      if (SLOPES) slope += taps[3 * TAPS + j] * z;
    }
    UNROLL for (int y = 0; y < RUN; ++y) {
      if (r < y || r - y >= TAPS) continue;
      patch.value[y] += taps[r - y] * row;
      if (SLOPES) patch.down[y] += taps[TAPS + r - y] * row;
      if (SLOPES) patch.across[y] += taps[r - y] * slope;
    }
  }
  return patch;
}

// Without probes, the patches themselves.
KERNEL exit_waves(int blocks, const Complex* obj, int width, const int* corners, const float* weights,
                  int modes, int h, int w, const Complex* probes, Index probe_step, Complex* out) {
  const Index k = my_frame(blocks), size = Index(h) * w;
  const Strip strip = my_strip(blocks, h, w);
  if (!strip.rows) return;
  const Patch patch = shifted<false>(obj, width, corners + 2 * k, weights + 4 * TAPS * k, strip);
  UNROLL for (int y = 0; y < RUN; ++y) {
    if (y >= strip.rows) continue;
    for (Index i = Index(strip.top + y) * w + strip.column; i < modes * size; i += size)
      out[k * modes * size + i] = probes ? probes[k * probe_step + i] * patch.value[y] : patch.value[y];
  }
}

// moves: (frames, 2), or null.
KERNEL exit_tangent(int blocks, const Complex* obj, int width, const int* corners, const float* weights,
                    int modes, int h, int w, const Complex* probes, Index probe_step,
                    const Complex* d_obj, const Complex* d_probes, Index d_probe_step, const double* moves,
                    Complex* out) {
  const Index k = my_frame(blocks), size = Index(h) * w;
  const Strip strip = my_strip(blocks, h, w);
  if (!strip.rows) return;
  corners += 2 * k;
  weights += 4 * TAPS * k;
  const Patch patch = moves ? shifted<true>(obj, width, corners, weights, strip)
                            : shifted<false>(obj, width, corners, weights, strip);
  const Patch d_patch = shifted<false>(d_obj, width, corners, weights, strip);
  const float down = moves ? float(moves[2 * k]) : 0.f, across = moves ? float(moves[2 * k + 1]) : 0.f;
  UNROLL for (int y = 0; y < RUN; ++y) {
    if (y >= strip.rows) continue;
    const Complex change = d_patch.value[y] + down * patch.down[y] + across * patch.across[y];
    for (Index i = Index(strip.top + y) * w + strip.column; i < modes * size; i += size)
      out[k * modes * size + i] =
          probes[k * probe_step + i] * change + d_probes[k * d_probe_step + i] * patch.value[y];
  }
}

// The part of the adjoint that stays within a frame: its patch, lit = Σ conj(probe) wave, and, unless
// `partials` is null, the gradient and the stiffness of its position.
KERNEL exit_adjoint(int blocks, const Complex* obj, int width, const int* corners, const float* weights,
                    int modes, int h, int w, const Complex* probes, Index probe_step,
                    const Complex* waves, Complex* patches, Complex* lit, double* partials) {
  const Index k = my_frame(blocks), size = Index(h) * w;
  const Strip strip = my_strip(blocks, h, w);
  corners += 2 * k;
  weights += 4 * TAPS * k;
  float sums[4] = {};
  if (strip.rows) {
    const Patch patch = partials ? shifted<true>(obj, width, corners, weights, strip)
                                 : shifted<false>(obj, width, corners, weights, strip);
    UNROLL for (int y = 0; y < RUN; ++y) {
      if (y >= strip.rows) continue;
      const Index pixel = Index(strip.top + y) * w + strip.column;
      Complex pull = {};
      float power = 0;
      for (Index i = pixel; i < modes * size; i += size) {
        const Complex probe = probes[k * probe_step + i];
        pull += conjugate(probe) * waves[k * modes * size + i];
        power += inner(probe, probe);
      }
      patches[k * size + pixel] = patch.value[y];
      lit[k * size + pixel] = pull;
      sums[0] += inner(pull, patch.down[y]);
      sums[1] += inner(pull, patch.across[y]);
      sums[2] += power * inner(patch.down[y], patch.down[y]);
      sums[3] += power * inner(patch.across[y], patch.across[y]);
    }
  }
  if (partials) sum_over_warp(sums, partials);
}

// g_probes += conj(patch) wave, summed over the `sharing` frames of each probe.
KERNEL probe_adjoint(int blocks, const Complex* patches, const Complex* waves, int sharing, int modes,
                     Index size, Complex* g_probes) {
  const Index probe = my_frame(blocks), i = my_item(blocks), pixel = i % size;
  if (i >= modes * size) return;
  Complex sum = {};
  for (Index k = probe * sharing; k < (probe + 1) * sharing; ++k)
    sum += conjugate(patches[k * size + pixel]) * waves[k * modes * size + i];
  g_probes[probe * modes * size + i] += sum;
}

// The shift's adjoint. Strips tile a box of the object, and each collects from the frames that cover it.
KERNEL spread(int blocks, const Complex* lit, int frames, int h, int w, const int* corners, const float* weights,
              int top, int left, int box_h, int box_w, int width, Complex* g_obj) {
  const Strip strip = my_strip(blocks, box_h, box_w);
  if (!strip.rows) return;
  Complex sums[RUN] = {};
  for (Index k = 0; k < frames; ++k) {
    const int y0 = top + strip.top - corners[2 * k], x0 = left + strip.column - corners[2 * k + 1];
    if (y0 <= -RUN || y0 >= h + TAPS - 1 || x0 < 0 || x0 >= w + TAPS - 1) continue;
    const float *down = weights + 4 * TAPS * k, *across = down + 2 * TAPS;
    UNROLL for (int r = 1 - TAPS; r < RUN; ++r) {
      if (y0 + r < 0 || y0 + r >= h) continue;
      Complex row = {};
      UNROLL for (int j = 0; j < TAPS; ++j)
        if (x0 >= j && x0 - j < w) row += across[j] * lit[(k * h + y0 + r) * w + x0 - j];
      UNROLL for (int y = 0; y < RUN; ++y)
        if (y >= r && y - r < TAPS) sums[y] += down[y - r] * row;
    }
  }
  UNROLL for (int y = 0; y < RUN; ++y)
    if (y < strip.rows) g_obj[Index(top + strip.top + y) * width + left + strip.column] += sums[y];
}
