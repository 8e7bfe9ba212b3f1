//! Element-wise work, written as plain loops that the compiler vectorises once for each instruction set.
//!
//! Every function here passes a NaN on. `f32::max` and `min` would drop it, and turn a fault into a score.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use super::panels::PANEL_WIDTH;
use crate::ops::{Activation, Experts};

/// Defines functions that pick their AVX-512, AVX2 or baseline (NEON on ARM) body at run time.
macro_rules! vectorised {
    ($(
        $(#[$doc:meta])*
        $visibility:vis fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block
    )*) => {$(
        $(#[$doc])*
        $visibility fn $name($($argument: $type),*) $(-> $result)? {
            #[inline(always)]
            fn baseline($($argument: $type),*) $(-> $result)? $body

            #[cfg(target_arch = "x86_64")]
            {
                #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
                fn avx512($($argument: $type),*) $(-> $result)? {
                    baseline($($argument),*)
                }

                #[target_feature(enable = "avx2,fma")]
                fn avx2($($argument: $type),*) $(-> $result)? {
                    baseline($($argument),*)
                }

                match super::isa::Isa::get() {
                    // SAFETY: `Isa` reports AVX-512 only if the CPU has these four parts of it.
                    isa if isa.avx512 => return unsafe { avx512($($argument),*) },
                    // SAFETY: `Isa` reports AVX2 only if the CPU has both it and FMA.
                    isa if isa.avx2 => return unsafe { avx2($($argument),*) },
                    _ => {}
                }
            }

            baseline($($argument),*)
        }
    )*};
}
pub(super) use vectorised;

/// The partial results that a reduction keeps. It is the same for every instruction set, and so is the result.
const LANES: usize = 16;

/// A BF16 value is the upper half of an FP32 value.
pub const BF16_SHIFT: u32 = 16;
pub const BF16_MASK: u32 = 0xffff_0000;

/// 1.5 x 2^23. Adding it to a small number leaves the nearest integer in the low bits of the sum.
pub const ROUND_TO_INTEGER: f32 = 12_582_912.0;

/// Powers of two below this are left out of softmax and GELU. Their products would be subnormal, which is slow.
const NEGLIGIBLE_EXPONENT: f32 = -60.0;

/// A polynomial at `x`, by Horner's rule. The coefficients go from the highest power down.
#[inline(always)]
fn polynomial<const N: usize>(x: f32, highest: f32, rest: [f32; N]) -> f32 {
    rest.into_iter().fold(highest, |sum, coefficient| sum.mul_add(x, coefficient))
}

/// 2^x within 2e-7, with x held to -125..=125.
#[inline(always)]
fn exp2(x: f32) -> f32 {
    const MAX_EXPONENT: f32 = 125.0;
    const MANTISSA_BITS: u32 = f32::MANTISSA_DIGITS - 1;

    let x = x.clamp(-MAX_EXPONENT, MAX_EXPONENT);
    let shifted = x + ROUND_TO_INTEGER;
    let fraction = x - (shifted - ROUND_TO_INTEGER);

    // A polynomial gives 2^fraction, and the integer goes straight into the exponent of 1.
    let fraction_power =
        polynomial(fraction, 1.535_336_2e-4, [1.339_887_4e-3, 9.618_437e-3, 5.550_332_5e-2, 0.240_226_48, LN_2, 1.0]);
    let integer_power = f32::from_bits((shifted.to_bits() << MANTISSA_BITS).wrapping_add(1.0_f32.to_bits()));
    fraction_power * integer_power
}

/// The bits of `value` rounded to BF16, to nearest even. The lower half is zero.
#[inline(always)]
pub fn round_to_bf16(value: f32) -> u32 {
    const JUST_BELOW_HALF: u32 = 0x7fff;

    let bits = value.to_bits();
    if value.is_nan() {
        f32::NAN.to_bits()
    } else {
        let is_odd = (bits >> BF16_SHIFT) & 1;
        bits.wrapping_add(JUST_BELOW_HALF + is_odd) & BF16_MASK
    }
}

#[inline(always)]
fn sum(x: &[f32]) -> f32 {
    let (chunks, rest) = x.as_chunks::<LANES>();
    let mut sums = [0.0_f32; LANES];
    for chunk in chunks {
        for (sum, value) in sums.iter_mut().zip(chunk) {
            *sum += value;
        }
    }
    sums.iter().chain(rest).sum()
}

#[inline(always)]
fn sum_of_products(x: &[f32], y: &[f32]) -> f32 {
    let (x_chunks, x_rest) = x.as_chunks::<LANES>();
    let (y_chunks, y_rest) = y.as_chunks::<LANES>();

    let mut sums = [0.0_f32; LANES];
    for (x, y) in x_chunks.iter().zip(y_chunks) {
        for lane in 0..LANES {
            sums[lane] = x[lane].mul_add(y[lane], sums[lane]);
        }
    }
    sums.into_iter().chain(x_rest.iter().zip(y_rest).map(|(x, y)| x * y)).sum()
}

/// The highest of `start` and `x`. It skips a NaN, which the exponentials that follow it do not.
#[inline(always)]
fn highest(start: f32, x: &[f32]) -> f32 {
    let higher = |a: f32, b: f32| if b > a { b } else { a };

    let (chunks, rest) = x.as_chunks::<LANES>();
    let mut lanes = [start; LANES];
    for chunk in chunks {
        for (lane, &value) in lanes.iter_mut().zip(chunk) {
            *lane = higher(*lane, value);
        }
    }
    lanes.iter().chain(rest).copied().fold(start, higher)
}

/// The exact GELU, with erfc within 2e-7 by formula 7.1.26 of Abramowitz and Stegun.
#[inline(always)]
fn gelu(x: f32) -> f32 {
    // These are the formula's names.
    const P: f32 = 0.327_591_1;
    const A5: f32 = 1.061_405_4;
    const A4_TO_A1: [f32; 4] = [-1.453_152, 1.421_413_8, -0.284_496_72, 0.254_829_6];

    let t = 1.0 / x.abs().mul_add(P * FRAC_1_SQRT_2, 1.0);
    let series = polynomial(t, A5, A4_TO_A1);

    // This is the share of the normal distribution that lies beyond |x|.
    let tail = 0.5 * series * t * exp2((-0.5 * LOG2_E * x * x).clamp(NEGLIGIBLE_EXPONENT, 0.0));
    x * if x < 0.0 { tail } else { 1.0 - tail }
}

/// Sets each value to the `activation` of it, times its factor.
#[inline(always)]
fn activate_and_scale(values: &mut [f32], activation: Activation, factors: impl Iterator<Item = f32>) {
    // The tanh form of GELU is x times the logistic function of a cubic, because 0.5 (1 + tanh(u)) is that of 2u. In
    // powers of two, the linear coefficient is -2 sqrt(2 / pi) log2(e).
    const GELU_LINEAR: f32 = -2.302_208_2;
    const GELU_CUBIC: f32 = 0.044_715 * GELU_LINEAR;

    // Each activation has a loop of its own, so that each is vectorised.
    macro_rules! for_each {
        (|$x:ident, $factor:ident| $result:expr) => {
            for (value, $factor) in values.iter_mut().zip(factors) {
                let $x = *value;
                *value = $result;
            }
        };
    }
    match activation {
        Activation::Gelu => for_each!(|x, factor| gelu(x) * factor),
        Activation::GeluTanh => {
            for_each!(|x, factor| x * factor / (1.0 + exp2(x * (x * x).mul_add(GELU_CUBIC, GELU_LINEAR))))
        }
        Activation::Silu => for_each!(|x, factor| x * factor / (1.0 + exp2(x * -LOG2_E))),
        Activation::Relu => for_each!(|x, factor| if x < 0.0 { 0.0 } else { x * factor }),
        Activation::Tanh => for_each!(|x, factor| (1.0 - 2.0 / (exp2(2.0 * LOG2_E * x) + 1.0)) * factor),
    }
}

#[inline(always)]
fn inverse_rms(x: &[f32], epsilon: f32) -> f32 {
    let mean_square = sum_of_products(x, x) / x.len() as f32;

    // An overflow would scale the row to zeros, which score 0.5.
    if mean_square.is_finite() { 1.0 / (mean_square + epsilon).sqrt() } else { f32::NAN }
}

vectorised! {
    pub fn rms_norm(x: &[f32], weight: &[f32], epsilon: f32, out: &mut [f32]) {
        let scale = inverse_rms(x, epsilon);
        for ((out, x), weight) in out.iter_mut().zip(x).zip(weight) {
            *out = x * scale * weight;
        }
    }

    /// Adds the RMS norm of `x` to `sum`.
    pub fn add_rms_norm(x: &[f32], weight: &[f32], epsilon: f32, sum: &mut [f32]) {
        let scale = inverse_rms(x, epsilon);
        for ((sum, x), weight) in sum.iter_mut().zip(x).zip(weight) {
            *sum = (x * scale).mul_add(*weight, *sum);
        }
    }

    /// Adds `x` to `sum`.
    pub fn add(x: &[f32], sum: &mut [f32]) {
        for (sum, x) in sum.iter_mut().zip(x) {
            *sum += x;
        }
    }

    /// Replaces each head with its RMS norm.
    pub fn rms_norm_heads(heads: &mut [f32], weight: &[f32], epsilon: f32) {
        for head in heads.chunks_exact_mut(weight.len()) {
            let scale = inverse_rms(head, epsilon);
            for (x, weight) in head.iter_mut().zip(weight) {
                *x *= scale * weight;
            }
        }
    }

    pub fn layer_norm(x: &[f32], weight: &[f32], epsilon: f32, out: &mut [f32]) {
        let mean = sum(x) / x.len() as f32;
        for (out, x) in out.iter_mut().zip(x) {
            *out = x - mean;
        }

        let scale = inverse_rms(out, epsilon);
        for (out, weight) in out.iter_mut().zip(weight) {
            *out *= scale * weight;
        }
    }

    pub fn dot(x: &[f32], y: &[f32]) -> f32 {
        sum_of_products(x, y)
    }

    /// The highest value, or a NaN unless all are finite.
    pub fn finite_peak(x: &[f32]) -> f32 {
        if sum(x).is_finite() { highest(f32::NEG_INFINITY, x) } else { f32::NAN }
    }

    /// Raises each of `maxima` to the value in `x`.
    pub fn raise(x: &[f32], maxima: &mut [f32]) {
        for (max, &x) in maxima.iter_mut().zip(x) {
            *max = if x > *max || x.is_nan() { x } else { *max };
        }
    }

    pub fn activate(values: &mut [f32], activation: Activation) {
        let factors = (0..values.len()).map(|_| 1.0);
        activate_and_scale(values, activation, factors);
    }

    /// RoPE on whole heads. `angles` is a row of `Rope::angles`.
    pub fn rope(heads: &mut [f32], angles: &[f32]) {
        let (cos, sin) = angles.split_at(angles.len() / 2);
        for head in heads.chunks_exact_mut(angles.len()) {
            let (first, second) = head.split_at_mut(cos.len());
            for (((first, second), cos), sin) in first.iter_mut().zip(second).zip(cos).zip(sin) {
                (*first, *second) = (*first * cos - *second * sin, *second * cos + *first * sin);
            }
        }
    }

    /// The activation of gate, times up. `pairs` has a panel's width of gate and one of up, in turn.
    pub fn gate(pairs: &[f32], activation: Activation, out: &mut [f32]) {
        let out = out.as_chunks_mut::<PANEL_WIDTH>().0;
        let pairs = pairs.as_chunks::<{ 2 * PANEL_WIDTH }>().0;
        for (out, pair) in out.iter_mut().zip(pairs) {
            let (gate, up) = pair.split_at(PANEL_WIDTH);
            out.copy_from_slice(gate);
            activate_and_scale(out, activation, up.iter().copied());
        }
    }

    /// An expert's inner activations. `pairs` has a gate and an up in turn.
    pub fn gate_expert(pairs: &[f32], experts: Experts, out: &mut [f32]) {
        let Experts { limit, alpha, .. } = experts;
        for (out, &[gate, up]) in out.iter_mut().zip(pairs.as_chunks().0) {
            let gate = if gate > limit { limit } else { gate };
            *out = (up.clamp(-limit, limit) + 1.0) * gate / (1.0 + exp2(gate * alpha * -LOG2_E));
        }
    }

    /// Scales and soft-caps attention scores, and leaves them in units of log2.
    pub fn scale_scores(scores: &mut [f32], scale: f32, softcap: Option<f32>) {
        match softcap {
            Some(cap) => {
                // The result is cap x tanh(score / cap), where tanh(u) = 1 - 2 / (e^2u + 1).
                let inner = 2.0 * LOG2_E * scale / cap;
                let outer = cap * LOG2_E;
                for score in scores {
                    *score = outer - 2.0 * outer / (exp2(*score * inner) + 1.0);
                }
            }
            None => {
                for score in scores {
                    *score *= scale * LOG2_E;
                }
            }
        }
    }

    /// One step of an online softmax. Raises `max` to the highest score, turns the scores into weights relative to it,
    /// and returns their sum.
    pub fn softmax_step(scores: &mut [f32], max: &mut f32) -> f32 {
        let highest = highest(*max, scores);
        *max = highest;

        let cutoff = highest + NEGLIGIBLE_EXPONENT;
        for score in scores.iter_mut() {
            *score = if *score < cutoff { 0.0 } else { exp2(*score - highest) };
        }
        sum(scores)
    }

    pub fn scale(values: &mut [f32], factor: f32) {
        for value in values {
            *value *= factor;
        }
    }

    pub fn to_bf16(values: &[f32], out: &mut [u16]) {
        for (out, &value) in out.iter_mut().zip(values) {
            *out = (round_to_bf16(value) >> BF16_SHIFT) as u16;
        }
    }
}

#[cfg(test)]
mod tests {
    use half::bf16;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn exp2_matches_the_standard_library() {
        for hundredths in -12_000..12_000 {
            let x = hundredths as f32 / 100.0;
            let relative_error = (f64::from(exp2(x)) / f64::from(x).exp2() - 1.0).abs();
            assert!(relative_error < 2e-7, "2^{x} is off by {relative_error}");
        }
    }

    #[test]
    fn a_nan_is_passed_on() {
        assert!(exp2(f32::NAN).is_nan());

        // Rounding this one up would carry into the sign, and leave zero.
        let all_ones = f32::from_bits(0x7fff_ffff);
        assert!(f32::from_bits(round_to_bf16(all_ones)).is_nan());

        let mut scores = [0.0; LANES];
        scores[3] = f32::NAN;
        let mut max = f32::MIN;
        assert!(softmax_step(&mut scores, &mut max).is_nan());
    }

    proptest! {
        #[test]
        fn rounding_to_bf16_matches_the_half_crate(upper: u16, lower in prop_oneof![Just(0x8000), any::<u16>()]) {
            // Half of the cases are ties.
            let value = f32::from_bits((u32::from(upper) << 16) | u32::from(lower));
            prop_assume!(!value.is_nan());

            prop_assert_eq!(round_to_bf16(value), bf16::from_f32(value).to_f32().to_bits());
        }
    }
}
