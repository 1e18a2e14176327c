//! Outside channels in an `.npz` file: Sionna's `a` and `tau`, and `sampling_frequency`.

use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::path::Path;

use ndarray::{ArrayD, IxDyn, ShapeBuilder};
use num_complex::Complex32;
use zip::ZipArchive;
use zip::result::ZipError;

use super::npy::Layout;
use super::numbers::Number;
use crate::air::outside::cir::Cir;
use crate::error::InFile;

/// Of one array, unpacked.
const MAX_BYTES: u64 = 1 << 30;
const HOW_TO_SAVE: &str =
    "save it with np.savez(FILE, a=a, tau=tau, sampling_frequency=STEPS_A_SECOND)";

pub fn load(path: &Path) -> crate::Result<Cir> {
    read(BufReader::new(File::open(path).in_file(path)?)).in_file(path)
}

fn read(file: impl Read + Seek) -> Result<Cir, String> {
    let mut archive = ZipArchive::new(file)
        .map_err(|cause| format!("is not a whole .npz file ({cause}): {HOW_TO_SAVE}"))?;
    let mut find =
        |name: &str| Stored::find(&mut archive, name).map_err(|cause| format!("{name} {cause}"));
    let missing = |name: &str| format!("has no array named {name}: {HOW_TO_SAVE}");
    let a = find("a")?.ok_or_else(|| missing("a"))?.complex()?;
    let tau = find("tau")?.ok_or_else(|| missing("tau"))?.real()?;
    let rate_hz = find("sampling_frequency")?.map(Stored::real).transpose()?;
    if rate_hz.as_ref().is_some_and(|rate_hz| rate_hz.len() != 1) {
        return Err("sampling_frequency must be one number: the time steps in a second".into());
    }
    Cir::new(a.view(), tau.view(), rate_hz.map(|rate_hz| rate_hz.sum()))
}

/// An array as the file has it.
struct Stored {
    layout: Layout,
    /// Of a real element, or of either part of a complex one.
    number: Number,
    is_complex: bool,
    bytes: Vec<u8>,
}

impl Stored {
    fn find(
        archive: &mut ZipArchive<impl Read + Seek>,
        name: &str,
    ) -> Result<Option<Self>, String> {
        let damaged =
            |cause: &dyn std::fmt::Display| format!("is damaged ({cause}): save it again");
        let mut member = match archive.by_name(&format!("{name}.npy")) {
            Err(ZipError::FileNotFound) => return Ok(None),
            member => member.map_err(|cause| damaged(&cause))?,
        };
        let layout = Layout::read(&mut member).map_err(|cause| cause.to_string())?;
        let part = layout.descriptor.replace("c8", "f4").replace("c16", "f8");
        let is_complex = part != layout.descriptor;
        let number = Number::of_numpy(&part)
            .filter(|number| number.bytes <= 8)
            .ok_or_else(|| {
                let kind = &layout.descriptor;
                format!("holds {kind} elements: save a as complex64, and the others as float64")
            })?;
        let length = layout.elements() * number.bytes as u64 * (1 + u64::from(is_complex));
        if length > MAX_BYTES {
            return Err(format!(
                "is larger than {} MiB: keep fewer devices, paths or time steps",
                MAX_BYTES >> 20
            ));
        }
        // The checksum is tested only by a read that meets the end.
        let mut bytes = Vec::new();
        member
            .take(length + 1)
            .read_to_end(&mut bytes)
            .map_err(|cause| damaged(&cause))?;
        if bytes.len() as u64 != length {
            return Err(damaged(&"its length is not that of its shape"));
        }
        Ok(Some(Self {
            layout,
            number,
            is_complex,
            bytes,
        }))
    }

    fn real(self) -> Result<ArrayD<f64>, String> {
        if self.is_complex {
            return Err("only a may be complex: save tau and sampling_frequency as float64".into());
        }
        self.shaped(self.number.decode(&self.bytes).collect())
    }

    fn complex(self) -> Result<ArrayD<Complex32>, String> {
        let mut parts = self.number.decode(&self.bytes).map(|part| part as f32);
        let elements = std::iter::from_fn(|| {
            let real = parts.next()?;
            let imaginary = if self.is_complex { parts.next()? } else { 0.0 };
            Some(Complex32::new(real, imaginary))
        });
        self.shaped(elements.collect())
    }

    fn shaped<T>(&self, elements: Vec<T>) -> Result<ArrayD<T>, String> {
        let shape: Vec<usize> = self
            .layout
            .shape
            .iter()
            .map(|&axis| axis as usize)
            .collect();
        ArrayD::from_shape_vec(IxDyn(&shape).set_f(self.layout.is_column_major), elements)
            .map_err(|cause| cause.to_string())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use proptest::prelude::*;
    use zip::write::SimpleFileOptions;
    use zip::{CompressionMethod, ZipWriter};

    use super::*;
    use crate::air::outside::delay_line::DelayLines;

    fn npy(descriptor: &str, is_fortran: bool, shape: &[usize], data: Vec<u8>) -> Vec<u8> {
        let order = if is_fortran { "True" } else { "False" };
        let axes: String = shape.iter().map(|axis| format!("{axis},")).collect();
        let header =
            format!("{{'descr': '{descriptor}', 'fortran_order': {order}, 'shape': ({axes})}}");
        [
            b"\x93NUMPY\x01\x00\x76\x00",
            format!("{header:117}\n").as_bytes(),
            &data,
        ]
        .concat()
    }

    fn npz(members: &[Vec<u8>; 3], method: CompressionMethod) -> Vec<u8> {
        let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, bytes) in ["a.npy", "tau.npy", "sampling_frequency.npy"]
            .iter()
            .zip(members)
        {
            let options = SimpleFileOptions::default().compression_method(method);
            archive.start_file(name, options).unwrap();
            archive.write_all(bytes).unwrap();
        }
        archive.finish().unwrap().into_inner()
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn every_form_reads_as_it_was_saved_and_damage_never_panics(
            [antennas, devices, paths, steps] in prop::array::uniform4(1usize..4),
            [is_fortran, is_double, is_compressed] in any::<[bool; 3]>(),
            at: usize,
            byte: u8,
        ) {
            let a = ArrayD::from_shape_fn(&[1, antennas, devices, 1, paths, steps][..], |at| {
                Complex32::new((at[1] + 4 * at[2]) as f32, (1 + at[4] + 4 * at[5]) as f32)
            });
            let tau = ArrayD::from_shape_fn(&[1, devices, paths][..], |at| (at[1] + 4 * at[2]) as f64 * 1e-7);
            let stored = if is_fortran { a.t() } else { a.view() };
            let parts = stored.iter().flat_map(|gain| [gain.re, gain.im]);
            let (descriptor, data) = match is_double {
                true => (">c16", parts.flat_map(|part| f64::from(part).to_be_bytes()).collect()),
                false => ("<c8", parts.flat_map(f32::to_le_bytes).collect()),
            };
            let mut members = [
                npy(descriptor, is_fortran, a.shape(), data),
                npy("<f8", false, tau.shape(), tau.iter().flat_map(|tau| tau.to_le_bytes()).collect()),
                npy("<i4", false, &[], 2000i32.to_le_bytes().into()),
            ];
            let method = if is_compressed { CompressionMethod::Deflated } else { CompressionMethod::Stored };
            let mut file = npz(&members, method);
            let saved = Cir::new(a.view(), tau.view(), Some(2e3)).unwrap();
            prop_assert_eq!(&read(Cursor::new(&file)).unwrap(), &saved);

            let place = at % file.len();
            prop_assert!(read(Cursor::new(&file[..place])).is_err());
            file[place] = byte;
            let _ = read(Cursor::new(&file));
            let member = &mut members[at % 3];
            let place = at / 3 % member.len();
            member[place] = byte;
            let folded = read(Cursor::new(npz(&members, method))).and_then(|cir| DelayLines::fold(&cir, 1, 1e6));
            for line in folded.iter().flat_map(|folded| &folded.lines) {
                prop_assert!(line.gains.iter().all(|gain| gain.is_finite()));
            }
        }
    }
}
