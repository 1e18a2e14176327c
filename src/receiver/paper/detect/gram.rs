//! The gradient step that ISTA and the constrained detector share.

use nalgebra::DMatrix;
use ndarray::Array2;

use crate::dsp::Lanes;
use crate::dsp::kernels::multiply;

/// The largest eigenvalue of `matrixᵀ · matrix`, which is that of the smaller of its two products.
fn largest_eigenvalue(matrix: &Array2<f32>) -> f32 {
    let product = if matrix.nrows() < matrix.ncols() {
        matrix.dot(&matrix.t())
    } else {
        matrix.t().dot(matrix)
    };
    DMatrix::from_fn(product.nrows(), product.ncols(), |row, column| {
        product[(row, column)]
    })
    .symmetric_eigenvalues()
    .max()
}

/// Applies `μ · PᵀP`, with the paper's step μ = 1/λmax.
pub struct Gram {
    pub step: f32,
    /// `μ · Pᵀ`.
    back: Array2<f32>,
    product: Product,
}

enum Product {
    Dense(Array2<f32>),
    /// P itself: when it is wide, two thin products are cheaper than one square.
    Factored(Array2<f32>),
}

impl Gram {
    pub fn new(matrix: Array2<f32>) -> Self {
        let step = largest_eigenvalue(&matrix).recip();
        let back = (&matrix.t() * step).as_standard_layout().into_owned();
        let product = if matrix.ncols() > 2 * matrix.nrows() {
            Product::Factored(matrix)
        } else {
            Product::Dense(back.dot(&matrix).as_standard_layout().into_owned())
        };
        Self {
            step,
            back,
            product,
        }
    }

    /// `μ · Pᵀ · signal`.
    pub fn target(&self, signal: &[Lanes]) -> Vec<Lanes> {
        let mut target = vec![Lanes::ZERO; self.back.nrows()];
        multiply(&self.back, signal, &mut target);
        target
    }

    pub fn apply(&self, input: &[Lanes], output: &mut [Lanes], scratch: &mut Vec<Lanes>) {
        match &self.product {
            Product::Dense(gram) => multiply(gram, input, output),
            Product::Factored(matrix) => {
                scratch.resize(matrix.nrows(), Lanes::ZERO);
                multiply(matrix, input, scratch);
                multiply(&self.back, scratch, output);
            }
        }
    }
}
