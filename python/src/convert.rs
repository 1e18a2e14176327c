//! The library's results and errors as Python objects.

use aircomp::binding::Outcome;
use aircomp::ndarray::Array2;
use aircomp::{Error, ErrorKind, Overwrite};
use numpy::IntoPyArray;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

pub fn exception(py: Python<'_>, error: &Error) -> PyErr {
    let name = if error.kind() == ErrorKind::Setting {
        "SettingError"
    } else {
        "Error"
    };
    let made = py
        .import("aircomp._results")
        .and_then(|module| module.call_method1(name, (error.to_string(),)));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

pub fn overwrite(force: bool) -> Overwrite {
    if force {
        Overwrite::Allowed
    } else {
        Overwrite::Never
    }
}

/// By way of JSON, so that it has the very fields that the command line prints.
pub fn plain<'py>(py: Python<'py>, value: &impl serde::Serialize) -> PyResult<Bound<'py, PyAny>> {
    let text =
        serde_json::to_string(value).map_err(|cause| PyValueError::new_err(cause.to_string()))?;
    py.import("json")?.call_method1("loads", (text,))
}

pub fn matrix<T: Copy>(rows: &[Vec<T>]) -> Array2<T> {
    let shape = (rows.len(), rows.first().map_or(0, Vec::len));
    Array2::from_shape_fn(shape, |(row, column)| rows[row][column])
}

/// The fields of `aircomp.Round`. All that grows with W goes straight into an array.
pub fn round(
    py: Python<'_>,
    Outcome {
        mut round,
        functions,
    }: Outcome,
) -> PyResult<Bound<'_, PyAny>> {
    let arrays = PyDict::new(py);
    let by_name = PyDict::new(py);
    let vector = |values: Option<Vec<f64>>| values.map(|values| values.into_pyarray(py));
    arrays.set_item("mse", round.mse())?;
    arrays.set_item("mean", vector(round.mean.take()))?;
    arrays.set_item("std_error", vector(round.std_error.take()))?;
    if let Some(histogram) = round.histogram.take() {
        arrays.set_item(
            "histogram",
            matrix(histogram.counts()).mapv(i64::from).into_pyarray(py),
        )?;
    }
    if let Some(shares) = round.shares.take() {
        arrays.set_item("shares", matrix(&shares).into_pyarray(py))?;
    }
    if let Some(truth) = round.truth.take() {
        arrays.set_item("true_devices", truth.devices)?;
        arrays.set_item("true_mean", truth.mean.into_pyarray(py))?;
    }
    if let Some(stages) = round.stages.take() {
        let own = PyDict::new(py);
        own.set_item("codebook", stages.codebook.into_pyarray(py))?;
        own.set_item("channel", stages.channel.into_pyarray(py))?;
        own.set_item("combined", stages.combined.into_pyarray(py))?;
        own.set_item("noise", stages.noise.into_pyarray(py))?;
        own.set_item("counts", stages.counts.into_pyarray(py))?;
        arrays.set_item("stages", own)?;
    }
    for (function, values) in functions {
        by_name.set_item(function.to_string(), values.into_pyarray(py))?;
    }
    arrays.set_item("functions", by_name)?;
    let fields = plain(py, &round)?;
    fields.call_method1("update", (arrays,))?;
    Ok(fields)
}
