//! Precision, recall and the areas under their curves, as scikit-learn defines them.

use serde::Serialize;

/// What flagging every score at or above `threshold` gives.
#[derive(Clone, Copy, Serialize)]
pub struct Point {
    pub threshold: f64,
    pub precision: f64,
    pub recall: f64,
    pub f1: f64,
    pub false_positive_rate: f64,
}

pub struct Curve {
    pub positives: usize,
    pub negatives: usize,
    /// One for each distinct score, from the highest down. Tied rows are flagged together.
    pub points: Vec<Point>,
}

impl Curve {
    pub fn new(mut samples: Vec<(f64, bool)>) -> Self {
        samples.sort_by(|a, b| b.0.total_cmp(&a.0));
        let positives = samples.iter().filter(|(_, label)| *label).count();
        let (negatives, mut hits, mut flagged) = (samples.len() - positives, 0, 0);
        let ratio = |part: usize, whole: usize| if whole == 0 { 0.0 } else { part as f64 / whole as f64 };
        let point = |tied: &[(f64, bool)]| {
            hits += tied.iter().filter(|(_, label)| *label).count();
            flagged += tied.len();
            Point {
                threshold: tied[0].0,
                precision: ratio(hits, flagged),
                recall: ratio(hits, positives),
                f1: ratio(2 * hits, flagged + positives),
                false_positive_rate: ratio(flagged - hits, negatives),
            }
        };
        Self { points: samples.chunk_by(|a, b| a.0 == b.0).map(point).collect(), positives, negatives }
    }

    pub fn at(&self, threshold: f64) -> Point {
        let nothing = Point { threshold, precision: 0.0, recall: 0.0, f1: 0.0, false_positive_rate: 0.0 };
        Point {
            threshold,
            ..self.points.iter().rfind(|point| point.threshold >= threshold).copied().unwrap_or(nothing)
        }
    }

    /// Each point with the one before it.
    fn steps(&self) -> impl Iterator<Item = (Point, &Point)> {
        [self.at(f64::INFINITY)].into_iter().chain(self.points.iter().copied()).zip(&self.points)
    }

    /// `average_precision_score`. It needs a positive row.
    pub fn average_precision(&self) -> Option<f64> {
        (self.positives > 0)
            .then(|| self.steps().map(|(before, point)| (point.recall - before.recall) * point.precision).sum())
    }

    /// `roc_auc_score`. It needs rows of both kinds.
    pub fn roc_auc(&self) -> Option<f64> {
        let area = |(before, point): (Point, &Point)| {
            (point.false_positive_rate - before.false_positive_rate) * (point.recall + before.recall) / 2.0
        };
        (self.positives > 0 && self.negatives > 0).then(|| self.steps().map(area).sum())
    }

    /// The highest F1, at the lowest threshold that reaches it.
    pub fn best(&self) -> Option<Point> {
        self.points.iter().copied().max_by(|a, b| a.f1.total_cmp(&b.f1)).filter(|_| self.positives > 0)
    }

    /// A short decimal that flags the same rows as `threshold`, from the middle of the gap below it.
    pub fn rounded(&self, threshold: f64) -> f64 {
        let below = self.points.iter().map(|point| point.threshold).find(|&score| score < threshold).unwrap_or(0.0);
        let mut candidates =
            (2..16).map(|digits| 10_f64.powi(digits)).map(|scale| ((below + threshold) / 2.0 * scale).round() / scale);
        candidates.find(|&candidate| below < candidate && candidate <= threshold).unwrap_or(threshold)
    }
}
