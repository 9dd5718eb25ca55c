//! Reads configuration and scenario files, and reports each fault with its file and line.

mod choices;
mod decode;
mod document;
mod error;
mod files;
mod value;

pub use choices::{Hook, Pacing, QueueSource};
pub use document::{Document, MAX_FILE_BYTES};
pub use error::{Error, Faults};
pub use files::{Files, Texts};
pub use toml::Spanned;
pub use value::{Field, LawParams, Name, Scalar, Scalars, span_or};
