//! A detector that the crate lacks, orthogonal matching pursuit, between stock and public FutureSDR
//! blocks. It is scored beside LISTA on one simulated capture.

use aircomp::blocks::{self, Aggregator, Combiner, Demodulator, Estimator, UplinkSync};
use aircomp::futuresdr::blocks::FileSource;
use aircomp::futuresdr::prelude::{Complex32, Flowgraph, Runtime, connect};
use aircomp::futuresdr::runtime;
use aircomp::ndarray::{Array1, Array2, ArrayView1};
use aircomp::stages::{Detector, Lista, Observation, Rounded};
use aircomp::{Overwrite, Round, Settings, Simulation, Status};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Gauss–Seidel sweeps that refit the chosen codewords' counts.
const SWEEPS: usize = 8;

/// Takes the codeword most like the residual, refits all taken so far, and repeats once for each device.
struct MatchingPursuit;

impl Detector for MatchingPursuit {
    fn detect(&mut self, observation: &Observation) -> aircomp::Result<Array2<f32>> {
        let codebook = observation.codebook.matrix();
        let adjoint = codebook.t().mapv(|entry| entry.conj());
        // Counts are real, so only the real parts matter.
        let gram = adjoint.dot(&codebook).mapv(|x| x.re);
        let matched = adjoint.dot(&observation.signal).mapv(|x| x.re);
        let mut counts = Array2::zeros(matched.dim());
        for (mut counts, matched) in counts.columns_mut().into_iter().zip(matched.columns()) {
            counts.assign(&pursue(&gram, matched, observation.devices));
        }
        Ok(counts)
    }
}

fn pursue(gram: &Array2<f32>, matched: ArrayView1<f32>, devices: usize) -> Array1<f32> {
    let mut counts = Array1::zeros(matched.len());
    let mut taken = Vec::new();
    for _ in 0..devices {
        let likeness = &matched - &gram.dot(&counts);
        taken.extend((0..likeness.len()).max_by(|&a, &b| likeness[a].total_cmp(&likeness[b])));
        for &level in taken.iter().cycle().take(SWEEPS * taken.len()) {
            counts[level] =
                (counts[level] + matched[level] - gram.row(level).dot(&counts)).max(0.0);
        }
    }
    counts
}

fn decode(
    capture: &str,
    settings: &Settings,
    name: &'static str,
    detector: impl Detector,
) -> Result<Vec<Round>> {
    let mut flowgraph = Flowgraph::new();
    let source = FileSource::<Complex32>::new(capture, false);
    let sync = UplinkSync::new(settings.antennas)?;
    let demodulator = Demodulator::new(settings)?;
    let estimator = Estimator::new(settings)?;
    let combiner = Combiner::new();
    let detector = blocks::Detector::new(name, detector, settings)?;
    let mut aggregator = Aggregator::new(settings)?;
    let rounds = aggregator.rounds(sync.stop_handle());
    connect!(flowgraph, source > sync > demodulator > estimator > combiner > detector > aggregator);

    // FutureSDR's control port needs no login.
    runtime::config::set("ctrlport_enable", false);
    let runtime = Runtime::new();
    let running = runtime.start(flowgraph)?;
    let rounds = rounds.collect::<aircomp::Result<_>>()?;
    running.wait()?;
    Ok(rounds)
}

fn main() -> Result<()> {
    let mut settings = Settings::from_config("paper")?;
    settings.rounds = Some(6);
    settings.seed = Some(1);
    let folder = tempfile::tempdir()?;
    let capture = folder.path().join("paper.sigmf-data").display().to_string();
    let sent = Simulation::new(settings.clone())
        .record(&capture, Overwrite::Never)
        .run()?
        .collect::<aircomp::Result<Vec<_>>>()?;

    let lista = Lista::trained(settings.devices, settings.lista_layers)?;
    println!("detector   MSE      ok rounds");
    for rounds in [
        decode(&capture, &settings, "OMP", Rounded(MatchingPursuit))?,
        decode(&capture, &settings, "LISTA", Rounded(lista))?,
    ] {
        let mut summary = aircomp::Summary::default();
        for (mut round, sent) in rounds.iter().cloned().zip(&sent) {
            round.truth = sent.truth.clone();
            summary.add(&round);
        }
        let mse = summary.mse.unwrap_or(f64::NAN);
        let trusted = rounds
            .iter()
            .filter(|round| round.status == Status::Ok)
            .count();
        println!(
            "{:8} {mse:8.2e}   {trusted} of {}",
            rounds[0].receivers[0],
            sent.len()
        );
        assert!(rounds.len() == sent.len() && mse < 2e-3);
    }
    Ok(())
}
