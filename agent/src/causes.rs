//! Shows an error together with what caused it.

use std::{error::Error, iter};

/// Returns an error and all of its causes as one line.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let chain = iter::successors(Some(error), |&error| error.source());
    let messages: Vec<_> = chain.map(ToString::to_string).collect();
    messages.join(": ")
}
