//! Error feedback at the server: what compressed results have left out, and still owe to the model.
//!
//! Devices train on a model that lacks this backlog, so their next mean asks for some share of it again. If that share
//! were sent twice, a layer that local training takes halfway to its optimum would swing ever wider. The share is
//! measured on the last result's compression noise, which nothing else in a mean can depend on.

use super::sketch::{Compressor, Estimate, Sketch, dot};

#[derive(Default)]
pub struct Backlog {
    owed: Vec<f32>,
    /// The last result, less what it was expected to be.
    noise: Vec<f32>,
}

/// The least-squares factor that takes `x` to `y`, unless `x` is all zeros.
fn slope(x: &[f32], y: &[f32]) -> Option<f64> {
    let energy = dot(x, x);
    (energy > 0.0).then(|| dot(x, y) / energy)
}

impl Backlog {
    /// The sketch of `mean` and of what is still owed. What that leaves out is kept.
    pub fn compress(&mut self, compressor: &Compressor, mean: &[f32], seed: u32) -> Sketch {
        self.owed.resize(mean.len(), 0.0);
        self.noise.resize(mean.len(), 0.0);
        for group in compressor.groups() {
            let mean = &mean[group.clone()];
            let asked_again = -slope(&self.noise[group.clone()], mean).unwrap_or(0.0);
            let still_owed = 1.0 - asked_again.clamp(0.0, 1.0) as f32;
            for (owed, value) in self.owed[group].iter_mut().zip(mean) {
                *owed = still_owed * *owed + value;
            }
        }
        let sketch = compressor.compress(&self.owed, seed, Estimate::LeastSquares);
        self.noise = compressor.expand(&sketch);
        let gain = self.mean_gain(compressor);
        for (owed, sent) in self.owed.iter_mut().zip(&mut self.noise) {
            (*owed, *sent) = (*owed - *sent, *sent - gain * *owed);
        }
        sketch
    }

    /// The share of each owed value that a sketch delivers on average, while `noise` still holds all that was sent.
    fn mean_gain(&self, compressor: &Compressor) -> f32 {
        let mut total = 0.0;
        let mut values = 0;
        for group in compressor.groups() {
            if let Some(gain) = slope(&self.owed[group.clone()], &self.noise[group.clone()]) {
                total += gain * group.len() as f64;
                values += group.len();
            }
        }
        (total / values.max(1) as f64) as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learning::tensors::Layout;
    use crate::learning::tensors::tests::model_of;

    const LAYERS: [usize; 2] = [2000, 50];
    const ROUNDS: u32 = 40;

    /// The mean square of each layer of a model that starts at 1, with results of half a bit a parameter.
    fn trained(update: impl Fn(usize, f32) -> f32) -> Vec<f64> {
        let layout = Layout::of(&model_of(&LAYERS.map(|size| vec![0.0; size]))).unwrap();
        let compressor = Compressor::new(&layout, 12);
        let mut backlog = Backlog::default();
        let mut model = vec![1.0; layout.parameters()];
        for seed in 0..ROUNDS {
            let mean = Vec::from_iter(model.iter().enumerate().map(|(at, &own)| update(at, own)));
            let sent = compressor.expand(&backlog.compress(&compressor, &mean, seed));
            model
                .iter_mut()
                .zip(sent)
                .for_each(|(own, sent)| *own += sent);
        }
        let layers = compressor.groups().map(|group| &model[group]);
        Vec::from_iter(layers.map(|own| dot(own, own) / own.len() as f64))
    }

    #[test]
    fn training_settles_however_far_each_layer_moves_in_a_round() {
        for shares in [[0.3, 0.3], [0.7, 0.7], [1.0, 1.0], [0.1, 1.0]] {
            let left = trained(|at, value| -shares[usize::from(at >= LAYERS[0])] * value);
            assert!(left.iter().all(|&own| own < 1e-2), "{shares:?}: {left:?}");
        }
    }

    #[test]
    fn a_steady_update_arrives_whole() {
        let arrived = trained(|_, _| 1.0)[0].sqrt() / f64::from(ROUNDS + 1);
        assert!((0.92..1.0).contains(&arrived), "{arrived}");
    }
}
