//! Passwords on the command line, which are kept out of messages and out of the process list.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use clap::error::ErrorKind;
use xweir_net::url::{hide_password, passwords};

use crate::args::Cli;
use crate::{Outcome, config};

/// The place of `arg_start` among the fields of `/proc/self/stat` that follow the program's name.
const ARG_START: usize = 45;

/// The arguments as they were given.
pub struct Arguments(Vec<OsString>);

impl Arguments {
    /// From here on, the process list shows stars in place of passwords.
    pub fn take() -> Arguments {
        let arguments = Arguments(std::env::args_os().collect());
        if arguments.with_passwords().next().is_some()
            && let Err(error) = arguments.blank()
        {
            eprintln!("warning: the process list may show the password ({error}); use password_env or password_file");
        }
        arguments
    }

    /// Exits on a wrong call. clap repeats what it dislikes, so its message comes from a second try with no passwords.
    pub fn parse(&self) -> Outcome<Cli> {
        Ok(config::parse(&self.0)?.unwrap_or_else(|error| {
            if self.with_passwords().next().is_none() {
                error.exit()
            }
            config::command()
                .get_matches_from(self.0.iter().map(|argument| hide_password(&argument.to_string_lossy())));
            config::command()
                .error(ErrorKind::InvalidValue, "a URL is not valid text; percent-encode its password")
                .exit()
        }))
    }

    /// For a message that repeats an argument, as when a URL was given in place of a name.
    pub fn hide_in(&self, message: &str) -> String {
        self.with_passwords().fold(message.into(), |message, (_, argument)| {
            // With the character before it, so that a short password does not match all over.
            passwords(&argument).into_iter().fold(message, |message, password| {
                let (mark, secret) = (&argument[password.start - 1..password.start], &argument[password]);
                let escaped = secret.escape_debug().to_string();
                [secret, &escaped]
                    .iter()
                    .fold(message, |message, secret| message.replace(&format!("{mark}{secret}"), &format!("{mark}***")))
            })
        })
    }

    /// Each with its offset among the arguments' bytes.
    fn with_passwords(&self) -> impl Iterator<Item = (usize, String)> {
        let placed = self.0.iter().scan(0, |next, argument| {
            let offset = std::mem::replace(next, *next + argument.len() + 1);
            // A `?` for each byte that is not UTF-8 keeps the offsets right.
            let chunks = argument.as_encoded_bytes().utf8_chunks();
            Some((offset, chunks.map(|chunk| chunk.valid().to_string() + &"?".repeat(chunk.invalid().len())).collect()))
        });
        // A query can have a namespace URI, a colon and an `@` too, but only after a quote or a bracket.
        let is_query = |text: &str| {
            text.split([':', '=']).next().is_some_and(|start| start.contains(['"', '\'', '(', '{', '<', '[']))
                || text.starts_with("declare ")
        };
        placed.filter(move |(_, text): &(usize, String)| !is_query(text) && !passwords(text).is_empty())
    }

    fn blank(&self) -> io::Result<()> {
        let stat = fs::read_to_string("/proc/self/stat")?;
        let field = stat.rsplit_once(") ").and_then(|(_, fields)| fields.split(' ').nth(ARG_START));
        let start: u64 = field.and_then(|field| field.parse().ok()).ok_or(io::ErrorKind::InvalidData)?;
        let memory = File::options().read(true).write(true).open("/proc/self/mem")?;
        for (offset, argument) in self.with_passwords() {
            for password in passwords(&argument) {
                let (address, mut found) = (start + (offset + password.start) as u64, vec![0; password.len()]);
                // Under a loader or an emulator, something else may lie there.
                memory.read_exact_at(&mut found, address)?;
                if found.iter().zip(argument[password].bytes()).any(|(&found, known)| found != known && known != b'?') {
                    return Err(io::Error::other("the arguments are not where the kernel says"));
                }
                memory.write_all_at(&vec![b'*'; found.len()], address)?;
            }
        }
        Ok(())
    }
}
