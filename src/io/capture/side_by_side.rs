//! Reads several tracks as one array, with the antennas interleaved.

use num_complex::Complex32;

use super::track::Track;
use crate::Result;

/// Reads `tracks` side by side, and returns how many of `samples` they filled.
pub fn fill(
    tracks: &mut [Track],
    swap_iq: bool,
    samples: &mut [Complex32],
    bytes: &mut Vec<u8>,
) -> Result<usize> {
    let filled = match tracks {
        [track] => track.read(samples, bytes)?,
        _ => interleave(tracks, samples, bytes)?,
    };
    if swap_iq {
        samples
            .iter_mut()
            .for_each(|sample| *sample = Complex32::new(sample.im, sample.re));
    }
    Ok(filled)
}

fn interleave(
    tracks: &mut [Track],
    samples: &mut [Complex32],
    bytes: &mut Vec<u8>,
) -> Result<usize> {
    let antennas: usize = tracks.iter().map(|track| track.channels).sum();
    let wanted = samples.len() / antennas;
    let mut part = Vec::new();
    let mut count = wanted;
    let mut antenna = 0;
    for track in tracks {
        part.resize(wanted * track.channels, Complex32::ZERO);
        count = count.min(track.read(&mut part, bytes)? / track.channels);
        for channel in 0..track.channels {
            let own = part.iter().skip(channel).step_by(track.channels);
            samples
                .iter_mut()
                .skip(antenna)
                .step_by(antennas)
                .zip(own)
                .for_each(|(place, sample)| *place = *sample);
            antenna += 1;
        }
    }
    Ok(count * antennas)
}
