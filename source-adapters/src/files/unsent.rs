//! A piece that waits for its turn, or for a slow client. Past a budget for all of them, it waits in a temporary file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use xweir_net::transport::MESSAGE_BYTES;
use xweir_proto::v1;
use xweir_query::Result;

use super::budget::{Budget, Lease};
use crate::database::spool_failure;
use crate::source::Reply;

/// A smaller fragment is not worth a file.
const FEW_BYTES: usize = 64 << 10;

pub struct Unsent {
    piece: v1::Piece,
    place: Place,
}

/// Where the piece's fragment is.
enum Place {
    InPiece { _lease: Option<Lease> },
    InFile { file: File, length: usize },
}

impl Unsent {
    pub fn new(mut piece: v1::Piece, budget: &Budget) -> Result<Unsent> {
        let length = piece.fragment.len();
        let lease = budget.lease(length);
        if lease.is_some() || length < FEW_BYTES {
            return Ok(Unsent { piece, place: Place::InPiece { _lease: lease } });
        }
        let fragment = std::mem::take(&mut piece.fragment);
        let write = || -> io::Result<File> {
            let mut file = tempfile::tempfile()?;
            file.write_all(&fragment).map(|()| file)
        };
        Ok(Unsent { piece, place: Place::InFile { file: write().map_err(spool_failure)?, length } })
    }

    pub fn send(self, reply: &mut dyn Reply) -> Result<()> {
        let Place::InFile { file, length } = &self.place else { return reply.piece(self.piece) };
        for start in (0..*length).step_by(MESSAGE_BYTES) {
            let mut part = vec![0; MESSAGE_BYTES.min(length - start)];
            file.read_exact_at(&mut part, start as u64).map_err(spool_failure)?;
            let remaining_bytes = (length - start - part.len()) as u64;
            // Only the last piece of a fragment says what that holds.
            let rest = if remaining_bytes == 0 {
                self.piece.clone()
            } else {
                v1::Piece { document: self.piece.document.clone(), ..Default::default() }
            };
            reply.piece(v1::Piece { fragment: part.into(), remaining_bytes, ..rest })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Reply for Vec<v1::Piece> {
        fn only_explains(&self) -> bool {
            false
        }

        fn statement(&mut self, _: String) {}

        fn warning(&mut self, _: String) {}

        fn piece(&mut self, piece: v1::Piece) -> Result<()> {
            self.push(piece);
            Ok(())
        }

        fn tuples(&mut self, _: v1::Tuples) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_piece_past_the_budget_comes_back_from_a_file_in_parts() {
        let fragment: Vec<u8> = (0..MESSAGE_BYTES + 10).map(|at| (at % 251) as u8).collect();
        let piece = v1::Piece { fragment: fragment.clone().into(), items: 7, ..Default::default() };
        let budget = Budget::new(fragment.len());
        let [first, second] = [(); 2].map(|()| Unsent::new(piece.clone(), &budget).unwrap());
        assert!(second.piece.fragment.is_empty());

        let mut sent = Vec::new();
        [first, second].into_iter().for_each(|unsent| unsent.send(&mut sent).unwrap());
        assert_eq!(
            sent.iter().map(|piece| (piece.remaining_bytes, piece.items)).collect::<Vec<_>>(),
            [(0, 7), (10, 0), (0, 7)]
        );
        assert!(sent[0] == piece && [&sent[1].fragment[..], &sent[2].fragment].concat() == fragment);
        assert!(budget.lease(fragment.len()).is_some());
    }
}
