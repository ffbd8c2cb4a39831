//! The pieces that have come and are not yet read. Those of an interrupted read may be a whole document.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use xweir_proto::{code, v1};
use xweir_query::{Error, Result};

/// Fragments beyond so many bytes wait in a temporary file.
const HELD_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Backlog {
    /// With the offset and the length of a fragment that is in the file.
    pieces: VecDeque<(v1::Piece, Option<(u64, usize)>)>,
    held_bytes: usize,
    /// With its length.
    file: Option<(File, u64)>,
}

impl Backlog {
    pub fn push(&mut self, mut piece: v1::Piece) {
        // Where no file can be written, memory must do.
        let place = (self.held_bytes > HELD_BYTES).then(|| self.write(&piece.fragment).ok()).flatten();
        if place.is_some() {
            // Slices would keep the whole message alive.
            piece.fragment = Default::default();
            piece.document.iter_mut().for_each(|document| document.version = document.version.to_vec().into());
        }
        self.held_bytes += piece.fragment.len();
        self.pieces.push_back((piece, place));
    }

    fn write(&mut self, fragment: &[u8]) -> io::Result<(u64, usize)> {
        let (file, length) = match &mut self.file {
            Some(file) => file,
            None => self.file.insert((tempfile::tempfile()?, 0)),
        };
        file.write_all_at(fragment, *length)?;
        Ok((std::mem::replace(length, *length + fragment.len() as u64), fragment.len()))
    }

    pub fn pop(&mut self) -> Option<Result<v1::Piece>> {
        let (piece, place) = self.pieces.pop_front()?;
        self.held_bytes -= piece.fragment.len();
        let (Some((offset, length)), Some((file, _))) = (place, &self.file) else { return Some(Ok(piece)) };
        let mut fragment = vec![0; length];
        Some(match file.read_exact_at(&mut fragment, offset) {
            Ok(()) => Ok(v1::Piece { fragment: fragment.into(), ..piece }),
            Err(error) => Err(Error::new(code::INTERNAL, format!("cannot read a temporary file: {error}"))),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_come_back_in_order_from_memory_and_file() {
        let piece = |number: u8| v1::Piece { fragment: vec![number; HELD_BYTES / 3].into(), ..Default::default() };
        let mut backlog = Backlog::default();
        (0..8).for_each(|number| backlog.push(piece(number)));
        assert!(backlog.held_bytes < 2 * HELD_BYTES);
        assert!((0..8).all(|number| backlog.pop().unwrap().unwrap() == piece(number)) && backlog.pop().is_none());
    }
}
