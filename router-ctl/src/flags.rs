//! Readers for the values of flags.

use router_laws::text::{ParseError, Spelled};

/// Reads a flag's value as a file's would be read.
pub(crate) fn spelled<T: Spelled>(text: &str) -> Result<T, ParseError> {
    T::read(text)
}

pub(crate) fn key_and_value(text: &str) -> Result<(String, String), ParseError> {
    match text.split_once('=') {
        Some((key, value)) => Ok((key.trim().to_owned(), value.to_owned())),
        None => Err(ParseError::new(text, "has no equals sign: write KEY=VALUE")),
    }
}
