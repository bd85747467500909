// The noise model and its derivatives. plain.py has the equations. `stray` and its directions may be null.
//
// Wave m of pixel i in frame k lies at (k modes + m) size + i. `strays`, (frames, size), gets each frame's part
// of the background's gradient.

struct Pixel {
  Index first, end;  // of its waves
  float weight, measured, stray, intensity;
  float tangential, radial;  // half the loss's curvatures
};

DEVICE float optional(const float* image, Index i) { return image ? image[i] : 0.f; }

DEVICE Pixel pixel_at(const Complex* waves, const float* amplitudes, const float* stray, int poisson, int modes,
                      Index size, Index k, Index i) {
  Pixel p;
  p.first = k * modes * size + i;
  p.end = p.first + modes * size;
  p.measured = amplitudes[k * size + i];
  p.weight = p.measured >= 0 ? 1.f : 0.f;
  p.stray = optional(stray, i);
  p.intensity = p.stray * p.stray;
  for (Index at = p.first; at < p.end; at += size) p.intensity += inner(waves[at], waves[at]);
  if (poisson) {
    const float ratio = (p.measured * p.measured + POISSON_FLOOR) / (p.intensity + POISSON_FLOOR);
    p.tangential = p.weight * 0.5f * (1 - ratio);
    p.radial = p.tangential + p.weight * ratio * p.intensity / (p.intensity + POISSON_FLOOR);
  } else {
    p.tangential = p.weight * (1 - p.measured / sqrtf(p.intensity + TINY));
    p.radial = p.weight;
  }
  return p;
}

// The Hessian is a ⟨u, v⟩ + b ⟨wave, u⟩ ⟨wave, v⟩.
struct Curvature {
  float a, b;
};

DEVICE Curvature curvature_at(Pixel p, int exact) {
  const float tangential = exact ? p.tangential : fmaxf(p.tangential, 0.f);
  const float radial = exact ? p.radial : fmaxf(p.radial, p.weight);
  return {2 * tangential, p.intensity < TINY ? 0.f : 2 * (radial - tangential) / p.intensity};
}

KERNEL detector_gradient(int blocks, const Complex* waves, const float* amplitudes, const float* stray,
                         int poisson, int modes, Index size, Complex* out, float* strays, double* partials) {
  const Index k = my_frame(blocks);
  float sums[2] = {};
  for (Index i = my_run(blocks), n = 0; n < RUN && i < size; ++n, i += BLOCK) {
    const Pixel p = pixel_at(waves, amplitudes, stray, poisson, modes, size, k, i);
    const float residual = sqrtf(p.intensity) - p.measured;
    float loss = residual * residual;
    sums[1] += p.weight * loss;
    if (poisson) {
      const float counts = p.measured * p.measured + POISSON_FLOOR, ratio = (p.intensity + POISSON_FLOOR) / counts;
      loss = 0.5f * counts * (ratio - 1 - logf(ratio));
    }
    sums[0] += p.weight * loss;
    for (Index at = p.first; at < p.end; at += size) out[at] = 2 * p.tangential * waves[at];
    if (stray) strays[k * size + i] = 2 * p.tangential * p.stray;
  }
  sum_over_warp(sums, partials);
}

KERNEL detector_hessian(int blocks, const Complex* waves, const float* amplitudes, const float* stray,
                        int poisson, int modes, Index size, int exact, const Complex* u, const float* u_stray,
                        const Complex* v, const float* v_stray, int secant, double* partials) {
  const Index k = my_frame(blocks);
  float sums[3] = {};
  for (Index i = my_run(blocks), n = 0; n < RUN && i < size; ++n, i += BLOCK) {
    const Pixel p = pixel_at(waves, amplitudes, stray, poisson, modes, size, k, i);
    const Curvature c = curvature_at(p, exact);
    const float su = optional(u_stray, i), sv = optional(v_stray, i);
    float zu = p.stray * su, zv = p.stray * sv, uu = su * su, uv = su * sv, vv = sv * sv;
    for (Index at = p.first; at < p.end; at += size) {
      const Complex z = waves[at], du = u[at], dv = secant ? z - v[at] : v[at];
      zu += inner(z, du);
      zv += inner(z, dv);
      uu += inner(du, du);
      uv += inner(du, dv);
      vv += inner(dv, dv);
    }
    sums[0] += c.a * uu + c.b * zu * zu;
    sums[1] += c.a * uv + c.b * zu * zv;
    sums[2] += c.a * vv + c.b * zv * zv;
  }
  sum_over_warp(sums, partials);
}

KERNEL detector_operator(int blocks, const Complex* waves, const float* amplitudes, const float* stray,
                         int poisson, int modes, Index size, int exact, const Complex* u, const float* u_stray,
                         Complex* out, float* strays) {
  const Index k = my_frame(blocks);
  for (Index i = my_run(blocks), n = 0; n < RUN && i < size; ++n, i += BLOCK) {
    const Pixel p = pixel_at(waves, amplitudes, stray, poisson, modes, size, k, i);
    const Curvature c = curvature_at(p, exact);
    const float su = optional(u_stray, i);
    float zu = p.stray * su;
    for (Index at = p.first; at < p.end; at += size) zu += inner(waves[at], u[at]);
    for (Index at = p.first; at < p.end; at += size) out[at] = c.a * u[at] + c.b * zu * waves[at];
    if (stray) strays[k * size + i] = c.a * su + c.b * zu * p.stray;
  }
}
