//! `explicit`: `min_rate + weight / price`. This is (1.7) in Kelly and Raina, "Explicit Congestion
//! Control: charging, fairness and admission management", with the minimum rate of (4) in Imer and
//! Başar, "Control of Congestion in High-Speed Networks".

use super::{Path, SourceLaw, Terms};
use crate::Rate;
use crate::params::{ParamError, Reader};

pub(super) fn build(_: &mut Reader<'_>, terms: &Terms) -> Result<Box<dyn SourceLaw>, ParamError> {
    Ok(Box::new(Explicit(*terms)))
}

struct Explicit(Terms);

impl SourceLaw for Explicit {
    fn settled_rate(&self, path: &Path) -> Rate {
        self.0.min_rate + path.stamped.rate() * self.0.weight()
    }
}
