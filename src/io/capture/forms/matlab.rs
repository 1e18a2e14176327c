//! MATLAB's level 5 `.mat` files, which `save` writes up to `-v7` and SciPy always.
//!
//! The `matfile` crate holds a whole file in memory, and inflates it without a limit.

use std::io::{self, BufReader, Read, Write};

use super::array::{self, Array};
use crate::error::InFile;
use crate::io::capture::archive::Budget;
use crate::io::capture::datatype::Datatype;
use crate::io::capture::options::CaptureOptions;
use crate::io::capture::part::Part;
use crate::io::capture::region::Region;
use crate::io::foreign::JOINED_ARCHIVES;
use crate::io::numbers::{Kind, Number};
use crate::{Error, Result};

pub const MAGIC: &[u8] = b"MATLAB 5.0 MAT-file";
const HEADER_BYTES: u64 = 128;
const MAX_VARIABLES: usize = 10_000;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const NUMERIC_CLASSES: std::ops::RangeInclusive<u32> = 6..=15;
const COMPLEX_FLAG: u32 = 0x800;

pub fn open(file: &Region, options: &CaptureOptions, antennas: Option<usize>) -> Result<Vec<Part>> {
    let is_big_endian = file.head(HEADER_BYTES)?.ends_with(b"MI");
    let mut elements = Elements {
        rest: file.part(HEADER_BYTES, u64::MAX),
        is_big_endian,
    };
    let mut variables = Vec::new();
    let mut budget = Budget::of(file);
    for _ in 0..MAX_VARIABLES {
        if elements.rest.head(MAGIC.len() as u64)? == MAGIC {
            return Err(Error::in_file(&file.name, JOINED_ARCHIVES));
        }
        let Some(mut element) = elements.next() else {
            break;
        };
        if element.kind == COMPRESSED {
            let rest = budget.unpack(&file.name, flate2::read::ZlibDecoder::new(element.data))?;
            element = Elements {
                rest,
                is_big_endian,
            }
            .next()
            .ok_or("is damaged")
            .in_file(&file.name)?;
        }
        variables.extend(Variable::of(element));
    }
    elements.rest.warn_of_leftover();
    let rate = variables
        .iter()
        .find(|own| array::is_rate(&own.name) && own.elements() == 1);
    let rate_hz = rate.and_then(|rate| rate.real.numbers(1)?.first().copied());
    variables.retain(|variable| variable.imaginary.is_some());
    let complex: Vec<_> = variables
        .iter()
        .map(|own| (own.name.clone(), own.elements()))
        .collect();
    let chosen = array::choose(&file.name, &complex, options)?;
    let antennas = antennas.filter(|_| chosen.len() == 1);
    let part = |index: usize| {
        let tracks = array::tracks(&file.name, &[variables[index].interleaved()?], antennas)?;
        Ok(Part::new(&file.name, tracks, rate_hz))
    };
    chosen.into_iter().map(part).collect()
}

struct Element {
    kind: u32,
    data: Region,
    is_big_endian: bool,
}

impl Element {
    /// MATLAB stores an array in the smallest type that holds it, whatever its class.
    fn number(&self) -> Option<Number> {
        let (kind, bytes) = match self.kind {
            1 | 3 | 5 => (Kind::Signed, 1 << (self.kind / 2)),
            2 | 4 | 6 => (Kind::Unsigned, 1 << (self.kind / 2 - 1)),
            7 => (Kind::Float, 4),
            9 => (Kind::Float, 8),
            12 => (Kind::Signed, 8),
            13 => (Kind::Unsigned, 8),
            _ => return None,
        };
        Some(Number {
            kind,
            bytes,
            is_big_endian: self.is_big_endian,
        })
    }

    fn numbers(&self, most: u64) -> Option<Vec<f64>> {
        let number = self.number()?;
        Some(
            number
                .decode(&self.data.head(most * number.bytes as u64).ok()?)
                .collect(),
        )
    }
}

struct Elements {
    rest: Region,
    is_big_endian: bool,
}

impl Iterator for Elements {
    type Item = Element;

    fn next(&mut self) -> Option<Element> {
        let tag = self.rest.head(8).ok()?;
        let is_big_endian = self.is_big_endian;
        let mut words = Number {
            kind: Kind::Unsigned,
            bytes: 4,
            is_big_endian,
        }
        .decode(&tag);
        let (first, second) = (words.next()? as u32, words.next()? as u64);
        // Up to four bytes share the tag's eight.
        let (kind, start, bytes) = match first >> 16 {
            0 => (first, 8, second),
            bytes => (first & 0xffff, 4, bytes.min(4).into()),
        };
        let data = self.rest.part(start, bytes);
        let end = if kind == COMPRESSED {
            start + bytes
        } else {
            (start + bytes).next_multiple_of(8)
        };
        self.rest = self.rest.part(end, u64::MAX);
        Some(Element {
            kind,
            data,
            is_big_endian,
        })
    }
}

struct Variable {
    name: String,
    /// The last axis changes fastest.
    shape: Vec<u64>,
    real: Element,
    imaginary: Option<Element>,
}

impl Variable {
    /// `None` for all but numeric arrays.
    fn of(
        Element {
            kind,
            data,
            is_big_endian,
        }: Element,
    ) -> Option<Self> {
        let mut fields = Elements {
            rest: data,
            is_big_endian,
        };
        let flags = *fields
            .next()
            .filter(|_| kind == MATRIX)?
            .numbers(1)?
            .first()? as u32;
        let shape = fields
            .next()
            .filter(|_| NUMERIC_CLASSES.contains(&(flags & 0xff)))?
            .numbers(8)?;
        Some(Self {
            name: String::from_utf8_lossy(&fields.next()?.data.head(64).ok()?).into(),
            shape: shape.iter().rev().map(|&length| length as u64).collect(),
            real: fields.next()?,
            imaginary: fields.next().filter(|_| flags & COMPLEX_FLAG != 0),
        })
    }

    fn elements(&self) -> u64 {
        self.shape
            .iter()
            .fold(1, |count, &length| count.saturating_mul(length))
    }

    /// The file has all the real parts before the imaginary ones.
    fn interleaved(&self) -> Result<Array> {
        const BATCH: u64 = 1 << 16;
        let path = &self.real.data.name;
        let count = self.elements();
        let reader = |element: &Element| {
            let number = element
                .number()
                .filter(|number| element.data.length == count.checked_mul(number.bytes as u64))?;
            Some((number, BufReader::new(element.data.clone())))
        };
        let readers = reader(&self.real).zip(self.imaginary.as_ref().and_then(reader));
        let (mut real, mut imaginary) = readers.filter(|_| count > 0).ok_or_else(|| {
            Error::in_file(
                path,
                format!("{} is empty, cut short or damaged", self.name),
            )
        })?;
        let batch = |(number, source): &mut (Number, BufReader<Region>)| {
            let mut bytes = Vec::new();
            source
                .take(BATCH * number.bytes as u64)
                .read_to_end(&mut bytes)?;
            io::Result::Ok(
                number
                    .decode(&bytes)
                    .map(|part| (part as f32).to_le_bytes())
                    .collect::<Vec<_>>(),
            )
        };
        let data = Region::temporary(path, |file| {
            (0..count.div_ceil(BATCH)).try_for_each(|_| {
                let pairs = batch(&mut real)?.into_iter().zip(batch(&mut imaginary)?);
                file.write_all(
                    pairs
                        .flat_map(<[_; 2]>::from)
                        .collect::<Vec<_>>()
                        .as_flattened(),
                )
            })
        })?;
        Ok(Array {
            shape: self.shape.clone(),
            datatype: Datatype::CF32,
            data,
        })
    }
}
