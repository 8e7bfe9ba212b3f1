//! Bounds for arithmetic that rounds. A mean hides one wrong score, so the largest error is bounded too.
//!
//! The figures below were measured on AVX2 and on softgpu, and `--nocapture` prints them anew. Another CPU or a real
//! GPU sums in another order, so its errors are another draw of the same size. The margin for that is half as much
//! again for a mean, and about double for a largest error, which varies more.

use super::distances;

/// The most that a score of the demo model may be off on CUDA, where 0.00015 was measured.
#[cfg(feature = "cuda")]
pub const DEMO_ON_CUDA: f64 = 0.001;

#[derive(Clone, Copy)]
pub struct Bounds {
    /// Our mean error, as a multiple of the reference's in BF16.
    pub mean_ratio: f64,
    /// The most that any one score may be off.
    pub largest: f64,
}

impl Bounds {
    /// For a decoder. The figures are CUDA's, which rounds all that a CPU's BF16 kernels round.
    pub fn bf16(checkpoint: &str) -> Self {
        let largest = match checkpoint {
            "like-2b" => 0.07,                   // Measured: 0.034.
            "like-27b" => 0.10,                  // Measured: 0.048.
            "gemma3" => 0.04,                    // Measured: 0.016.
            "gpt-oss" | "gpt-oss-plain" => 0.06, // Measured: 0.027.
            "llama" => 0.08,                     // Measured: 0.038.
            "lora" | "qwen3" => 0.04,            // Measured: 0.016.
            _ => panic!("{checkpoint} has not been measured"),
        };

        // The highest ratio measured is 1.14 for gpt-oss, and 0.72 for the others.
        let mean_ratio = if checkpoint.starts_with("gpt-oss") { 1.3 } else { 1.1 };
        Self { mean_ratio, largest }
    }

    /// A CPU with BF16 instructions also rounds attention's inputs, which AVX2 does not. So each figure is the root of
    /// the sum of two squares: the error measured in int8 on AVX2, and that in BF16 on CUDA.
    pub fn int8(checkpoint: &str) -> Self {
        let largest = match checkpoint {
            "like-2b" => 0.08,  // 0.024 and 0.034 make 0.042.
            "like-27b" => 0.18, // 0.074 and 0.048 make 0.088.
            _ => panic!("{checkpoint} has not been measured"),
        };
        // The highest ratios, 0.84 and 0.72, make 1.11.
        Self { mean_ratio: 1.7, largest }
    }

    /// The reference emulates the BF16 kernels, so their ratio should be 1. AVX2, which rounds only the weights, gives
    /// at most 0.92 and 0.011.
    pub const ENCODER_IN_BF16: Self = Self { mean_ratio: 1.5, largest: 0.04 };

    /// The highest measured are 5.0 and 0.064.
    pub const ENCODER_IN_INT8: Self = Self { mean_ratio: 7.5, largest: 0.13 };

    /// CUDA also rounds the embeddings, attention and each matmul's result, which the reference does not. The highest
    /// measured are 1.86 and 0.022.
    #[cfg(feature = "cuda")]
    pub const ENCODER_ON_CUDA: Self = Self { mean_ratio: 2.8, largest: 0.045 };
}

/// How far scores are from Transformers in FP32: ours, and those of the reference in BF16.
#[derive(Default)]
pub struct Errors {
    ours: Vec<f64>,
    reference: Vec<f64>,
}

impl Errors {
    #[track_caller]
    pub fn add(&mut self, ours: &[f64], reference_in_bf16: &[f64], exact: &[f64]) {
        self.ours.extend(distances(ours, exact));
        self.reference.extend(distances(reference_in_bf16, exact));
    }

    #[track_caller]
    pub fn assert_within(&self, bounds: Bounds, what: &str) {
        let mean_ratio = mean(&self.ours) / mean(&self.reference);
        let largest = largest(&self.ours);
        let report =
            format!("{what}: the mean error is {mean_ratio:.2} times the reference's, and the largest is {largest:.4}");

        println!("{report}");
        assert!(mean_ratio <= bounds.mean_ratio && largest <= bounds.largest, "{report}");
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[track_caller]
pub fn largest(values: &[f64]) -> f64 {
    values.iter().copied().max_by(f64::total_cmp).expect("there are no values")
}

#[test]
#[should_panic = "the largest is 0.1000"]
fn one_wrong_score_among_many_right_ones_is_out_of_bounds() {
    let mut errors = Errors::default();
    errors.add(&[0.5; 99], &[0.51; 99], &[0.5; 99]);
    errors.add(&[0.6], &[0.51], &[0.5]);
    errors.assert_within(Bounds::bf16("like-2b"), "scores");
}
