//! The live server and device.

use std::path::PathBuf;

use aircomp::live::{self, Device, RowOrder};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use pyo3::types::PyIterator;

use crate::call::{Call, Run};
use crate::convert;
use crate::worker::{Raised, Worker};

pub fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Deliveries>()?;
    module.add_function(wrap_pyfunction!(serve, module)?)?;
    module.add_function(wrap_pyfunction!(follow, module)?)
}

#[pyfunction]
fn serve(py: Python<'_>, call: &Call, setup: PathBuf) -> PyResult<Run> {
    call.run(py, move |call| call.serve(&setup))
}

#[pyfunction]
fn follow(
    py: Python<'_>,
    call: &Call,
    setup: PathBuf,
    rows: Py<PyIterator>,
    by_round: bool,
) -> PyResult<Deliveries> {
    let raised = call.raised.clone();
    let rows = std::iter::from_fn(move || {
        let next = raised.catch(|py| {
            let Some(row) = rows.bind(py).clone().next() else {
                return Ok(None);
            };
            Ok(Some(
                row?.extract::<PyReadonlyArray1<f64>>()?.as_array().to_vec(),
            ))
        });
        next.transpose()
    });
    let order = if by_round {
        RowOrder::ByRound
    } else {
        RowOrder::InTurn
    };
    let (stop, deliveries) = call.with(py, move |call| {
        let device = Device::new(call.settings()?, setup).row_order(order);
        Ok((device.stop_handle(), device.run(rows)?))
    })?;
    Ok(Deliveries(
        Worker::new(deliveries, vec![stop]),
        call.raised.clone(),
    ))
}

#[pyclass(frozen, module = "aircomp._native")]
struct Deliveries(Worker<live::Deliveries>, Raised);

#[pymethods]
impl Deliveries {
    fn next<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let next = self.0.call(py, Iterator::next)?.flatten().transpose();
        next.map_err(|error| self.1.or(py, error))?
            .map(|delivery| convert::plain(py, &delivery))
            .transpose()
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.0.close(py)
    }
}
