//! The native half of the Python package. It converts arguments and results, and holds no logic.

mod call;
mod convert;
mod log;
mod models;
#[cfg(feature = "soapy")]
mod radio;
#[cfg(feature = "soapy")]
mod training;
mod worker;

use aircomp::binding::Named;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

#[pyfunction]
fn order(own: Vec<Named>, wanted: Vec<Named>) -> PyResult<Vec<usize>> {
    aircomp::binding::order(own, wanted).map_err(PyValueError::new_err)
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    log::install();
    aircomp::binding::prepare_process();
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("HAS_RADIOS", cfg!(feature = "soapy"))?;
    module.add("SETTINGS", aircomp::binding::setting_names())?;
    module.add_function(wrap_pyfunction!(order, module)?)?;
    module.add_class::<call::Call>()?;
    module.add_class::<call::Run>()?;
    module.add_class::<call::Stepper>()?;
    module.add_class::<models::Averager>()?;
    #[cfg(feature = "soapy")]
    radio::add_to(module)?;
    #[cfg(feature = "soapy")]
    training::add_to(module)?;
    Ok(())
}
