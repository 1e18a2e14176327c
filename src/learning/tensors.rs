//! A model's layers by name, and the same as one vector.

use std::collections::BTreeMap;

use ndarray::{ArrayD, IxDyn};

use crate::dsp::random::stable_hash;
use crate::{Error, Result};

/// A piece's number has 12 bits, and at one value to a slot a larger model would need more.
pub const MAX_PARAMETERS: usize = 20_000_000;
/// Integers travel exactly, in an update's first frame, which has room for so many of this size.
pub const MAX_INTEGERS: usize = 160;
pub const INTEGER_BITS: usize = 36;

/// One layer of a model, or of an update to it.
#[derive(Debug, Clone, PartialEq)]
pub enum Tensor {
    /// Parameters. They are compressed.
    Float(ArrayD<f32>),
    /// A counter or a flag, such as a batch normalization has. It travels exactly, and its mean is rounded.
    Integer(ArrayD<i64>),
}

/// A model, or an update to one: its layers by name.
pub type Model = BTreeMap<String, Tensor>;

impl Tensor {
    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        match self {
            Self::Float(values) => values.shape(),
            Self::Integer(values) => values.shape(),
        }
    }

    fn is_integer(&self) -> bool {
        matches!(self, Self::Integer(_))
    }
}

#[derive(Debug, Clone, PartialEq)]
struct Layer {
    name: String,
    shape: Vec<usize>,
    is_integer: bool,
}

impl Layer {
    fn of(name: &str, tensor: &Tensor) -> Self {
        Self {
            name: name.into(),
            shape: tensor.shape().to_vec(),
            is_integer: tensor.is_integer(),
        }
    }

    fn len(&self) -> usize {
        self.shape.iter().product()
    }

    fn describe(&self) -> String {
        let kind = if self.is_integer {
            "integers"
        } else {
            "floats"
        };
        format!("{kind} of shape {:?}", self.shape)
    }
}

/// What a model holds, without the values. The layers are in the order of their names.
#[derive(Debug, Clone, PartialEq)]
pub struct Layout(Vec<Layer>);

/// All layers' values in that order, each with its last axis changing fastest.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Flat {
    pub floats: Vec<f32>,
    pub integers: Vec<i64>,
}

impl Layout {
    pub fn of(model: &Model) -> Result<Self> {
        let layout = Self(
            model
                .iter()
                .map(|(name, tensor)| Layer::of(name, tensor))
                .collect(),
        );
        let parameters = layout.parameters();
        let integers = layout.integers();
        Err(Error::setting(if integers > MAX_INTEGERS {
            format!(
                "the model has {integers} integers, and only {MAX_INTEGERS} can travel exactly: leave its integer layers out, or convert them to floats"
            )
        } else if parameters == 0 {
            "the model has no floating-point values, so there is nothing to average: integers are taken for counters, so convert parameters to floats".into()
        } else if parameters > MAX_PARAMETERS {
            format!(
                "the model has {parameters} parameters, past the limit of {MAX_PARAMETERS}: average it in parts"
            )
        } else {
            return Ok(layout);
        }))
    }

    /// For the model that a run starts from.
    #[cfg(feature = "soapy")]
    pub fn with_values(model: &Model) -> Result<(Self, Flat)> {
        let layout = Self::of(model)?;
        let checked = layout.check(model);
        checked.map_err(|cause| Error::setting(format!("the model {cause}")))?;
        let values = layout.flatten(model);
        Ok((layout, values))
    }

    /// The size of each layer of floats.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.0
            .iter()
            .filter(|layer| !layer.is_integer)
            .map(Layer::len)
    }

    /// The first layer that has PyTorch's or Keras' name for the variances of a batch normalization.
    pub fn running_variance(&self) -> Option<&str> {
        let mut names = self.0.iter().map(|layer| layer.name.as_str());
        names.find(|name| name.ends_with("running_var") || name.ends_with("moving_variance"))
    }

    pub fn parameters(&self) -> usize {
        self.sizes().sum()
    }

    pub fn integers(&self) -> usize {
        self.0
            .iter()
            .filter(|layer| layer.is_integer)
            .map(Layer::len)
            .sum()
    }

    pub fn zeros(&self) -> Flat {
        Flat {
            floats: vec![0.0; self.parameters()],
            integers: vec![0; self.integers()],
        }
    }

    /// Refuses a model that has other layers, or values that cannot be sent. The error is worded to follow its name.
    pub fn check(&self, model: &Model) -> Result<()> {
        let refuse = |why: String| Err(Error::setting(why));
        for layer in &self.0 {
            let name = &layer.name;
            let Some(tensor) = model.get(name) else {
                return refuse(format!(
                    "lacks the layer {name:?}: every update needs the same layers"
                ));
            };
            let own = Layer::of(name, tensor);
            if own != *layer {
                return refuse(format!(
                    "has {} in {name:?}, where the first has {}",
                    own.describe(),
                    layer.describe()
                ));
            }
            let limit = 1 << (INTEGER_BITS - 1);
            let unfit = match tensor {
                Tensor::Float(values) => values.iter().find(|value| !value.is_finite()).map(|value| {
                    format!("has {value} in {name:?}, but every value must be finite in single precision: the training may have diverged")
                }),
                Tensor::Integer(values) => values.iter().find(|value| !(-limit..limit).contains(*value)).map(|value| {
                    format!("has {value} in {name:?}, but an integer must fit in {INTEGER_BITS} bits: leave that layer out")
                }),
            };
            unfit.map_or(Ok(()), refuse)?;
        }
        match model.keys().find(|name| {
            self.0
                .binary_search_by(|layer| layer.name.cmp(name))
                .is_err()
        }) {
            Some(name) => refuse(format!(
                "has a layer {name:?} that the first lacks: every update needs the same layers"
            )),
            None => Ok(()),
        }
    }

    /// For a model that has passed [`Self::check`].
    pub fn flatten(&self, model: &Model) -> Flat {
        let mut flat = Flat::default();
        flat.floats.reserve_exact(self.parameters());
        for tensor in model.values() {
            match tensor {
                Tensor::Float(values) => values.iter().for_each(|&value| flat.floats.push(value)),
                Tensor::Integer(values) => flat.integers.extend(values),
            }
        }
        flat
    }

    pub fn unflatten(&self, flat: &Flat) -> Model {
        fn next<T: Copy>(values: &mut &[T], layer: &Layer) -> ArrayD<T> {
            let own = values.split_off(..layer.len()).unwrap_or_default();
            ArrayD::from_shape_vec(IxDyn(&layer.shape), own.to_vec())
                .expect("the values are of this layout")
        }
        let mut floats = &flat.floats[..];
        let mut integers = &flat.integers[..];
        let tensor = |layer: &Layer| {
            let tensor = if layer.is_integer {
                Tensor::Integer(next(&mut integers, layer))
            } else {
                Tensor::Float(next(&mut floats, layer))
            };
            (layer.name.clone(), tensor)
        };
        self.0.iter().map(tensor).collect()
    }

    pub fn hash(&self) -> u64 {
        stable_hash(self.0.iter().flat_map(|layer| {
            let name = layer.name.bytes().map(u64::from);
            let shape = layer.shape.iter().map(|&length| length as u64);
            let sizes = [layer.name.len(), layer.shape.len(), layer.is_integer.into()];
            sizes
                .map(|size| size as u64)
                .into_iter()
                .chain(name)
                .chain(shape)
        }))
    }

    /// Of the layout and every bit of the values.
    pub fn hash_of(&self, flat: &Flat) -> u64 {
        let floats = flat.floats.iter().map(|value| u64::from(value.to_bits()));
        let integers = flat.integers.iter().map(|&value| value as u64);
        stable_hash(std::iter::once(self.hash()).chain(floats).chain(integers))
    }
}

impl Flat {
    pub fn add(&mut self, other: &Self) {
        self.floats
            .iter_mut()
            .zip(&other.floats)
            .for_each(|(own, other)| *own += other);
        let integers = self.integers.iter_mut().zip(&other.integers);
        integers.for_each(|(own, other)| *own = own.wrapping_add(*other));
    }
}

#[cfg(test)]
pub mod tests {
    use ndarray::{Array2, arr0};

    use super::*;

    /// Layers of floats, named by their places.
    pub fn model_of(layers: &[Vec<f32>]) -> Model {
        let layer = |(index, values): (usize, &Vec<f32>)| {
            (
                format!("{index:04}"),
                Tensor::Float(ndarray::arr1(values).into_dyn()),
            )
        };
        layers.iter().enumerate().map(layer).collect()
    }

    #[test]
    fn a_model_comes_back_from_its_vector_and_a_mismatch_is_named() {
        let matrix = Array2::from_shape_fn((2, 3), |(row, column)| (3 * row + column) as f32);
        let mut model = model_of(&[vec![7.0], vec![]]);
        model.insert("count".into(), Tensor::Integer(arr0(-5).into_dyn()));
        model.insert(
            "turned".into(),
            Tensor::Float(matrix.clone().reversed_axes().into_dyn()),
        );
        let layout = Layout::of(&model).unwrap();
        let flat = layout.flatten(&model);
        assert_eq!(flat.floats, [7.0, 0.0, 3.0, 1.0, 4.0, 2.0, 5.0]);
        assert_eq!(layout.unflatten(&flat), model);

        for (name, tensor, words) in [
            ("turned", Tensor::Float(matrix.into_dyn()), "shape [2, 3]"),
            (
                "count",
                Tensor::Float(arr0(1.0).into_dyn()),
                "where the first has integers",
            ),
            (
                "count",
                Tensor::Integer(arr0(1 << 35).into_dyn()),
                "36 bits",
            ),
            (
                "0000",
                Tensor::Float(ndarray::arr1(&[f32::NAN]).into_dyn()),
                "NaN",
            ),
            (
                "extra",
                Tensor::Float(arr0(1.0).into_dyn()),
                "the first lacks",
            ),
        ] {
            let mut other = model.clone();
            other.insert(name.into(), tensor);
            assert!(
                layout
                    .check(&other)
                    .unwrap_err()
                    .to_string()
                    .contains(words),
                "{words}"
            );
        }
    }
}
