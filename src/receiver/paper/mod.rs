//! The paper's receiver: estimate h̄, combine, detect.

pub mod beside;
pub mod combine;
pub mod detect;
pub mod estimate;

use ndarray::aview1;

use self::combine::{Combined, Combiner};
use self::detect::{Detector, Observation};
use self::estimate::ChannelEstimator;
use super::counts::Counts;
use super::demodulation::symbols::Symbols;
use super::receive::Receive;
use super::settings::ReceiverSettings;
use super::trust::combined::CountTest;
use crate::dsp::CARRIERS;
use crate::dsp::arrays::{complex_array, lanes_from};
use crate::{Error, Result};

pub struct PaperReceiver {
    estimator: ChannelEstimator,
    combiner: Combiner,
    detection: Detection,
}

impl PaperReceiver {
    pub fn new(name: &'static str, detector: impl Detector, settings: &ReceiverSettings) -> Self {
        Self {
            estimator: ChannelEstimator::new(settings.estimator, settings.devices),
            combiner: Combiner::default(),
            detection: Detection::new(name, detector, settings.devices),
        }
    }
}

impl Receive for PaperReceiver {
    fn decode(&mut self, block: &Symbols) -> Result<Option<Counts>> {
        let estimated = self.estimator.estimate(block.clone());
        self.detection
            .detect(&self.combiner.combine(estimated))
            .map(Some)
    }
}

/// Any detector, followed by the tests of its counts.
pub struct Detection {
    name: &'static str,
    detector: Box<dyn Detector>,
    test: CountTest,
}

impl Detection {
    pub fn new(name: &'static str, detector: impl Detector, max_devices: usize) -> Self {
        Self {
            name,
            detector: Box::new(detector),
            test: CountTest::new(max_devices),
        }
    }

    pub fn detect(&mut self, combined: &Combined) -> Result<Counts> {
        combined.context.format().check_one_codebook(self.name)?;
        let devices = self.test.devices(combined);
        let id = combined.context.format().codebook;
        let mut signal = complex_array(&combined.shares.signal);
        signal.map_inplace(|value| *value *= devices as f32);
        let noise = combined.shares.noise * (devices * devices) as f32;
        let counts = self.detector.detect(&Observation::new(
            self.test.codebook(id),
            signal.view(),
            aview1(&noise.0),
            devices,
        )?)?;
        if counts.dim() != (id.levels, CARRIERS) {
            let name = self.name;
            let given = counts.dim();
            let levels = id.levels;
            return Err(Error::setting(format!(
                "the {name} detector gave {given:?} counts, but must give ({levels}, {CARRIERS})"
            )));
        }
        Ok(self.test.assess(
            self.name,
            combined,
            counts.rows().into_iter().map(lanes_from).collect(),
            devices,
        ))
    }
}
