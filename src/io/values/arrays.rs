//! Values in arrays: `.npy`, `.npz` and safetensors.

use std::io::{Cursor, Read};

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};

use super::labels::{Field, Labels};
use super::options::{Emit, EmptyRows, MAX_ROWS, Parsed, ValueOptions, cell_error, check_size};
use crate::io::npy::{Layout, MAGIC};
use crate::io::numbers::{Kind, Number};
use crate::wording::{ARRAY, DIMENSION};

/// It stays in the file's bytes until its shape has been found usable.
pub struct Array<'a> {
    pub name: String,
    pub shape: Vec<usize>,
    pub number: Number,
    is_column_major: bool,
    data: &'a [u8],
}

impl Array<'_> {
    fn len(&self) -> usize {
        self.data.len() / self.number.bytes
    }

    /// With the last axis changing fastest.
    pub fn elements(&self) -> impl Iterator<Item = f64> {
        (0..self.len()).flat_map(|index| {
            let place = if self.is_column_major {
                let axes = self.shape.iter().rev();
                axes.fold((0, index), |(place, rest), length| {
                    (place * length + rest % length, rest / length)
                })
                .0
            } else {
                index
            };
            self.number
                .decode(&self.data[place * self.number.bytes..][..self.number.bytes])
        })
    }

    fn field(&self, name: &str) -> Field {
        Field {
            name: name.into(),
            shape: self
                .shape
                .iter()
                .copied()
                .filter(|&length| length != 1)
                .collect(),
        }
    }
}

/// Every array that was saved into one `.npy` file.
pub fn in_npy<'a>(
    name: &str,
    mut bytes: &'a [u8],
    notes: &mut Vec<String>,
) -> Parsed<Vec<Array<'a>>> {
    let mut arrays = Vec::new();
    while arrays.is_empty() || bytes.starts_with(MAGIC) {
        let layout = Layout::read(&mut bytes).map_err(|cause| cause.to_string())?;
        let number = Number::of_numpy(&layout.descriptor).ok_or_else(|| {
            format!(
                "holds {} elements: save the values as float64",
                layout.descriptor
            )
        })?;
        let data = usize::try_from(layout.elements() * number.bytes as u64)
            .ok()
            .and_then(|length| bytes.split_off(..length));
        let data = data.ok_or_else(|| format!("ends before its {:?} values do", layout.shape))?;
        if number.may_be_quadruple(data) {
            return Err(
                "holds another processor's long doubles: save the values as float64".into(),
            );
        }
        let shape = layout.shape.iter().map(|&length| length as usize).collect();
        arrays.push(Array {
            name: name.into(),
            shape,
            number,
            is_column_major: layout.is_column_major,
            data,
        });
    }
    notes.extend((!bytes.is_empty()).then(|| {
        format!(
            "{} bytes are left over at its end, and were not read",
            bytes.len()
        )
    }));
    Ok(arrays)
}

/// The name and the bytes of each member, which together may take `max_bytes`.
pub fn unzipped(bytes: &[u8], max_bytes: u64) -> Parsed<Vec<(String, Vec<u8>)>> {
    let damaged = |cause: &dyn std::fmt::Display| format!("is not a whole zip archive ({cause})");
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(|cause| damaged(&cause))?;
    if archive.offset() > 0 {
        return Err(crate::io::foreign::JOINED_ARCHIVES.into());
    }
    let mut members = Vec::new();
    let mut budget = max_bytes;
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(|cause| damaged(&cause))?;
        let mut bytes = Vec::new();
        let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
        if name.ends_with(".npy") {
            entry
                .take(budget + 1)
                .read_to_end(&mut bytes)
                .map_err(|cause| damaged(&cause))?;
        }
        budget = budget.checked_sub(bytes.len() as u64).ok_or(format!(
            "unpacks to more than the limit of {} MiB",
            max_bytes >> 20
        ))?;
        members.push((name, bytes));
    }
    Ok(members)
}

/// Only the one that is `wanted`, so that others may be of any type.
pub fn in_npz<'a>(
    members: &'a [(String, Vec<u8>)],
    wanted: Option<&str>,
    way_out: &str,
    notes: &mut Vec<String>,
) -> Parsed<Vec<Array<'a>>> {
    let mut arrays = Vec::new();
    for (name, bytes) in members
        .iter()
        .filter_map(|(name, bytes)| Some((name.strip_suffix(".npy")?, bytes)))
    {
        match in_npy(name, bytes, notes) {
            Ok(own) => arrays.extend(own),
            Err(_) if wanted.is_some_and(|wanted| wanted != name) => {}
            Err(cause) => return Err(format!("{name} {cause}{way_out}")),
        }
    }
    Some(arrays)
        .filter(|arrays| !arrays.is_empty())
        .ok_or("is an archive with no NumPy array in it: unpack it".into())
}

pub fn is_safetensors(bytes: &[u8]) -> bool {
    matches!(bytes, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

/// In the order in which they are stored.
pub fn in_safetensors<'a>(bytes: &'a [u8]) -> Parsed<Vec<Array<'a>>> {
    let file = SafeTensors::deserialize(bytes)
        .map_err(|cause| format!("is not a whole safetensors file: {cause}"))?;
    let mut tensors = file.tensors();
    tensors.sort_by_key(|(_, tensor)| tensor.data().as_ptr());
    let array = |(name, tensor): (String, TensorView<'a>)| {
        let kind = match tensor.dtype() {
            Dtype::BOOL | Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => Kind::Unsigned,
            Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => Kind::Signed,
            Dtype::F16 | Dtype::F32 | Dtype::F64 => Kind::Float,
            Dtype::BF16 => Kind::BrainFloat,
            other => {
                return Err(format!(
                    "{name} holds {other} elements: save the values as float32"
                ));
            }
        };
        let number = Number {
            kind,
            bytes: tensor.dtype().bitsize() / 8,
            is_big_endian: false,
        };
        Ok(Array {
            name,
            shape: tensor.shape().to_vec(),
            number,
            is_column_major: false,
            data: tensor.data(),
        })
    };
    tensors.into_iter().map(array).collect()
}

/// Several arrays with names are a model's layers if together they fill one row. Otherwise one has to be the values.
pub fn read_named(
    mut arrays: Vec<Array>,
    options: &ValueOptions,
    notes: &mut Vec<String>,
    emit: Emit,
) -> Parsed<Labels> {
    let names = arrays
        .iter()
        .take(20)
        .map(|array| array.name.as_str())
        .collect::<Vec<_>>()
        .join(", ");
    let all = arrays.len();
    let total = arrays.iter().map(Array::len).sum();
    if let Some(wanted) = &options.array {
        arrays.retain(|array| array.name == *wanted);
    } else if all > 1 && options.row_length == Some(total) {
        notes.push(format!("its arrays are sent as one round: {names}"));
        check_size(1, total)?;
        emit_row(
            1,
            arrays.iter().flat_map(Array::elements).collect(),
            options,
            emit,
        )?;
        let layers = arrays.iter().map(|array| array.field(&array.name));
        return Ok(Labels {
            fields: layers.filter(|_| options.columns.is_none()).collect(),
            ..Labels::default()
        });
    } else if all > 1 {
        arrays.retain(|array| !array.shape.is_empty());
    }
    match &arrays[..] {
        [only] => {
            notes.extend(
                (all > 1 && options.array.is_none())
                    .then(|| format!("only {} is sent, of {names}", only.name)),
            );
            Ok(Labels {
                array: Some(only.name.clone()),
                ..read_appended(&arrays, options, notes, emit)?
            })
        }
        _ => Err(format!(
            "holds the arrays {names}: name one with {ARRAY}, or send all as one round with {}",
            DIMENSION.at(total)
        )),
    }
}

/// A matrix has a row for each round, and a vector a value for each. Vectors that were appended are a round each.
pub fn read_appended(
    arrays: &[Array],
    options: &ValueOptions,
    notes: &mut Vec<String>,
    emit: Emit,
) -> Parsed<Labels> {
    let mut rows = 0;
    let mut first_width = None;
    let mut labels = Labels::default();
    for array in arrays.iter().filter(|array| array.len() > 0) {
        let width = match array.shape[..] {
            [_, width] if options.row_length == Some(width) || options.columns.is_some() => width,
            _ if options.row_length == Some(array.len()) => array.len(),
            [length] if arrays.len() > 1 && options.row_length != Some(1) => length,
            [] | [_] => 1,
            [_, width] => width,
            _ => {
                return Err(format!(
                    "is {:?}, but must be rounds × values: reshape it, or send it as one round with {}",
                    array.shape,
                    DIMENSION.at(array.len())
                ));
            }
        };
        check_size((rows + array.len() / width).min(MAX_ROWS + 1), width)?;
        let first_width = *first_width.get_or_insert(width);
        if first_width != width {
            return Err(format!(
                "holds arrays with rows of {first_width} values and of {width}: save them apart"
            ));
        }
        // A matrix that is sent as one round must not meet its transpose.
        let whole = array.field("its array");
        if width == array.len() && whole.shape.len() > 1 && options.columns.is_none() {
            labels.fields = vec![whole];
        }
        let mut elements = array.elements();
        for _ in 0..array.len() / width {
            rows += 1;
            emit_row(rows, elements.by_ref().take(width).collect(), options, emit)?;
        }
    }
    notes.extend((arrays.len() > 1).then(|| {
        format!(
            "its {} arrays follow each other, and make {rows} rounds",
            arrays.len()
        )
    }));
    Ok(labels)
}

/// `number` counts from 1.
fn emit_row(number: usize, mut values: Vec<f64>, options: &ValueOptions, emit: Emit) -> Parsed<()> {
    if let Some(columns) = &options.columns {
        let places = columns.places(&[], values.len())?;
        values = places.iter().map(|&place| values[place]).collect();
    }
    if options.empty_rows == Some(EmptyRows::SitOut) && values.iter().all(|value| value.is_nan()) {
        values.clear();
    }
    match (1..).zip(&values).find(|(_, value)| !value.is_finite()) {
        Some((column, value)) => Err(cell_error(number, column, format!("{value} is not finite"))),
        None => emit(&values),
    }
}
