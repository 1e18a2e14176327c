//! Detectors that recover the counts z from the combined signal y = Pz + n.

mod constrained;
pub mod gram;
mod ista;
mod judge;

use std::sync::Arc;

pub use constrained::Constrained;
pub use ista::Ista;
pub use judge::Judge;

use super::codebook::{Codebook, PerCodebook};
use super::frame::{Block, Opening};
use super::lista::Lista;
use super::math::{Lanes, Row};
use super::receiver::{Receiver, ReceiverSetup};
use super::stage::BurstStage;
use crate::Result;

/// The stage that runs the chosen detector after the paper's combiner.
pub struct Detector {
    setup: ReceiverSetup,
    solver: PerCodebook<(Codebook, Constrained)>,
    ista: PerCodebook<Ista>,
}

pub struct Burst {
    judge: Judge,
    lista: Option<Arc<Lista>>,
}

impl Detector {
    pub fn new(setup: &ReceiverSetup) -> Self {
        Self { setup: setup.clone(), solver: PerCodebook::default(), ista: PerCodebook::default() }
    }
}

impl BurstStage for Detector {
    type Burst = Burst;

    fn open(&mut self, opening: &mut Opening) -> Result<Option<Burst>> {
        let lista =
            self.setup.receiver.uses_lista().then(|| (self.setup.weights)(opening.format().codebook)).transpose()?;
        Ok(Some(Burst { judge: Judge::new(opening, self.setup.devices, opening.share_energy), lista }))
    }

    fn block(&mut self, burst: &mut Burst, block: &mut Block) {
        let Some(combined) = block.combined.take() else { return };
        let format = burst.judge.format();
        let (codebook, solver) = self.solver.get(format.codebook, || Constrained::with_codebook(format.codebook));
        let senders = burst.judge.senders(codebook, solver, &combined);
        let signal: Vec<Row> = combined.shares.iter().map(|&row| row * senders as f32).collect();
        let receiver = if self.setup.receiver == Receiver::Auto { Receiver::Constrained } else { self.setup.receiver };
        let mut counts = match (receiver, &burst.lista) {
            (_, Some(lista)) => lista.counts(&signal),
            (Receiver::Ista | Receiver::ImprovedIsta, _) => {
                let noise = combined.noise * (senders * senders) as f32;
                let rho = self.setup.ista_rho.map_or_else(|| ista::rho_for_noise(noise), Lanes::splat);
                self.ista.get(format.codebook, || Ista::new(codebook)).counts(&signal, rho, self.setup.ista_iterations)
            }
            (Receiver::MatchedFilter, _) => codebook.matched_filter(&signal),
            _ => solver.counts(&combined.shares, senders),
        };
        if !matches!(receiver, Receiver::Ista | Receiver::Lista) {
            counts = judge::whole(&counts);
        }
        block.offer(&format, burst.judge.decide(receiver, codebook, &combined, counts, senders));
    }
}
