//! A model, or an update to one, in an `.npz`, `.npy` or safetensors file.

use std::collections::BTreeMap;
use std::io::{Cursor, Write};
use std::path::Path;

use half::{bf16, f16};
use ndarray::{ArrayD, IxDyn};
use safetensors::Dtype;
use safetensors::tensor::TensorView;

use super::tensors::MAX_PARAMETERS;
use crate::error::InFile;
use crate::io::foreign::{self, Wanted};
use crate::io::numbers::{Kind, Number};
use crate::io::output::{self, Overwrite};
use crate::io::values::arrays::{self, Array};
use crate::io::{npy, text};
use crate::{Error, Model, Result, Tensor};

/// The largest model in double precision, with room for the headers.
const MAX_BYTES: u64 = 9 * MAX_PARAMETERS as u64;
/// What NumPy calls an archive's first array if it has no name.
const UNNAMED: &str = "arr_0";
/// Safetensors keeps this name for itself.
const RESERVED: &str = "__metadata__";

/// How each layer's numbers were stored, so that a result can be stored alike.
pub type Storage = BTreeMap<String, Number>;

pub fn read(path: &Path) -> Result<(Model, Storage)> {
    let file = std::fs::File::open(path).in_file(path)?;
    let length = file.metadata().ok().map(|facts| facts.len());
    let bytes = text::bytes_limited(length, file, MAX_BYTES).in_file(path)?;
    let notes = &mut Vec::new();
    let members;
    let arrays = if arrays::is_safetensors(&bytes) {
        arrays::in_safetensors(&bytes)
    } else if bytes.starts_with(npy::MAGIC) {
        arrays::in_npy(UNNAMED, &bytes, notes)
    } else if bytes.starts_with(b"PK\x03\x04") {
        members = arrays::unzipped(&bytes, MAX_BYTES).in_file(path)?;
        foreign::refuse_archive(
            path,
            members.iter().map(|(name, _)| name.as_str()),
            Wanted::Values,
        )?;
        let others = members.iter().filter(|(name, _)| !name.ends_with(".npy"));
        notes.extend(
            others.map(|(name, _)| format!("its member {name} is no .npy file, and was not read")),
        );
        arrays::in_npz(&members, None, "", notes)
    } else {
        Err("is no .npz, .npy or safetensors file: save the update with numpy.savez or safetensors' save_file".into())
    };
    let mut model = Model::new();
    let mut storage = Storage::new();
    for array in arrays.in_file(path)? {
        if model
            .insert(array.name.clone(), tensor_of(&array).in_file(path)?)
            .is_some()
        {
            return Err(Error::in_file(
                path,
                format!(
                    "holds two arrays called {}: save each layer once, under a name of its own",
                    array.name
                ),
            ));
        }
        storage.insert(array.name, array.number);
    }
    notes
        .iter()
        .for_each(|note| tracing::warn!("{}: {note}", path.display()));
    Ok((model, storage))
}

fn tensor_of(array: &Array) -> std::result::Result<Tensor, String> {
    let shape = IxDyn(&array.shape);
    let values = array.elements();
    match array.number.kind {
        Kind::Float | Kind::BrainFloat => {
            let peak = array.elements().map(f64::abs).fold(0.0, f64::max);
            // Values that are not finite are named where the update is checked.
            if array.number.bytes > 4 && peak.is_finite() && peak > 0.0 && !(peak as f32).is_normal() {
                return Err(format!(
                    "has {peak:e} as the largest magnitude in {:?}, but a model travels in single precision, from 1.2e-38 to 3.4e38: scale it",
                    array.name
                ));
            }
            ArrayD::from_shape_vec(shape, values.map(|value| value as f32).collect()).map(Tensor::Float)
        }
        Kind::Signed | Kind::Unsigned => {
            ArrayD::from_shape_vec(shape, values.map(|value| value as i64).collect()).map(Tensor::Integer)
        }
    }
    .map_err(|cause| cause.to_string())
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Npz,
    Safetensors,
}

impl Form {
    pub fn of(path: &Path) -> Result<Self> {
        match path
            .extension()
            .map(|own| own.to_ascii_lowercase())
            .as_ref()
            .and_then(|own| own.to_str())
        {
            Some("npz") => Ok(Self::Npz),
            Some("safetensors") => Ok(Self::Safetensors),
            _ => Err(Error::setting(format!(
                "{}: a model is written as .npz or .safetensors, so end the name in one",
                path.display()
            ))),
        }
    }

    /// The nearest that this form has to how a layer was stored.
    fn dtype(self, number: Number) -> Dtype {
        match (number.kind, number.bytes) {
            (Kind::BrainFloat, _) if self == Self::Safetensors => Dtype::BF16,
            (Kind::Float, 2) => Dtype::F16,
            (Kind::BrainFloat, _) | (Kind::Float, 4) => Dtype::F32,
            (Kind::Float, _) => Dtype::F64,
            (Kind::Signed, 1) => Dtype::I8,
            (Kind::Signed, 2) => Dtype::I16,
            (Kind::Signed, 4) => Dtype::I32,
            (Kind::Signed, _) => Dtype::I64,
            (Kind::Unsigned, 1) => Dtype::U8,
            (Kind::Unsigned, 2) => Dtype::U16,
            (Kind::Unsigned, 4) => Dtype::U32,
            (Kind::Unsigned, _) => Dtype::U64,
        }
    }
}

/// `dtype`, or a wider one if the values would overflow it or vanish in it.
fn holding(tensor: &Tensor, dtype: Dtype) -> Dtype {
    match tensor {
        Tensor::Float(values) => {
            let peak = values.fold(0.0, |peak, value| value.abs().max(peak));
            let is_lost = dtype == Dtype::F16 && peak > 0.0 && !f16::from_f32(peak).is_normal();
            if is_lost { Dtype::F32 } else { dtype }
        }
        Tensor::Integer(values) => {
            let count = 1i128 << dtype.bitsize();
            let is_unsigned = matches!(dtype, Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64);
            let range = if is_unsigned {
                0..count
            } else {
                -count / 2..count / 2
            };
            let fits = values.iter().all(|&value| range.contains(&value.into()));
            if fits { dtype } else { Dtype::I64 }
        }
    }
}

/// Little-endian, with the last axis changing fastest.
fn bytes_of(tensor: &Tensor, dtype: Dtype) -> Vec<u8> {
    let float_bits = |&value: &f32| match dtype {
        Dtype::BF16 => bf16::from_f32(value).to_bits().into(),
        Dtype::F16 => f16::from_f32(value).to_bits().into(),
        Dtype::F32 => value.to_bits().into(),
        _ => f64::from(value).to_bits(),
    };
    let low_bytes = |bits: u64| bits.to_le_bytes().into_iter().take(dtype.bitsize() / 8);
    match tensor {
        Tensor::Float(values) => values.iter().map(float_bits).flat_map(low_bytes).collect(),
        Tensor::Integer(values) => values
            .iter()
            .flat_map(|&value| low_bytes(value as u64))
            .collect(),
    }
}

/// `storage` has an entry for each layer.
pub fn write(path: &Path, overwrite: Overwrite, model: &Model, storage: &Storage) -> Result<()> {
    let form = Form::of(path)?;
    if form == Form::Safetensors && model.contains_key(RESERVED) {
        return Err(Error::in_file(
            path,
            format!("cannot hold a layer called {RESERVED}: write an .npz"),
        ));
    }
    let layers = Vec::from_iter(model.iter().map(|(name, tensor)| {
        let given = form.dtype(storage[name]);
        let dtype = holding(tensor, given);
        if dtype != given {
            tracing::warn!(
                "{}: {name:?} is written as {dtype}, since {given} cannot hold it",
                path.display()
            );
        }
        (name, tensor.shape(), dtype, bytes_of(tensor, dtype))
    }));
    let contents = if form == Form::Safetensors {
        let views = layers.iter().map(|(name, shape, dtype, bytes)| {
            Ok((name, TensorView::new(*dtype, shape.to_vec(), bytes)?))
        });
        views
            .collect::<std::result::Result<Vec<_>, _>>()
            .and_then(|views| safetensors::serialize(views, None))
            .in_file(path)?
    } else {
        let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
        let stored = zip::write::SimpleFileOptions::default()
            .compression_method(zip::CompressionMethod::Stored);
        for (name, shape, dtype, bytes) in &layers {
            // Such as F32 and <f4.
            let descriptor = format!(
                "<{}{}",
                dtype.to_string()[..1].to_ascii_lowercase(),
                dtype.bitsize() / 8
            );
            archive
                .start_file(format!("{name}.npy"), stored)
                .in_file(path)?;
            archive
                .write_all(&npy::header(&descriptor, shape).in_file(path)?)
                .in_file(path)?;
            archive.write_all(bytes).in_file(path)?;
        }
        archive.finish().in_file(path)?.into_inner()
    };
    output::write(path, overwrite, &contents)
}
