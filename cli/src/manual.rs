//! `xweir completions` and `xweir man`, both made from the command line's own definition.

use std::io::{self, Write};
use std::path::Path;

use crate::{Failure, Outcome, config};

pub fn completions(shell: clap_complete::Shell) -> Outcome {
    // The generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut config::command(), "xweir", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn man(folder: Option<&Path>) -> Outcome {
    let Some(folder) = folder else { return Ok(clap_mangen::Man::new(config::command()).render(&mut io::stdout())?) };
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(config::command(), folder));
    written.map_err(|error| Failure::Request(format!("cannot write to {}: {error}", folder.display())))
}
