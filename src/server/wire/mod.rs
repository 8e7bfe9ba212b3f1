//! The JSON of the native routes. The API description and the command line's client use the same types.

mod error;
mod request;
mod response;

pub use error::{ErrorDetail, ErrorResponse};
pub use request::ClassifyRequest;
pub use response::{BatchResult, CategoryResult, ClassifyResponse, Finding, Ruling};
