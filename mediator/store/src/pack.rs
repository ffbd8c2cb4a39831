//! Writes many chunks, so that the small ones share packs. A folder of small files then takes few values in sled.

use std::sync::Arc;

use xweir_query::Result;

use crate::extent::Extent;
use crate::{Address, Chunk, Store};

/// A chunk of so many bytes gets an extent of its own.
const LARGE_BYTES: usize = 16 << 10;
/// One chunk that lives keeps all of its pack on disk.
const PACK_BYTES: usize = 256 << 10;

/// Its chunks can be read from disk only after [`Packer::finish`].
pub struct Packer<'a> {
    store: &'a Arc<Store>,
    /// The pack that is being filled, and its bytes so far.
    open: Option<(Arc<Extent>, Vec<u8>)>,
}

impl Store {
    pub fn packer(self: &Arc<Store>) -> Packer<'_> {
        Packer { store: self, open: None }
    }
}

impl Packer<'_> {
    /// As [`Store::write`].
    pub fn write(&mut self, bytes: &[u8], plain_bytes: usize) -> Result<Arc<Chunk>> {
        let store = self.store;
        if bytes.len() >= LARGE_BYTES {
            return store.write(bytes, plain_bytes);
        }
        store.make_room(bytes.len() as u64)?;
        let (pack, packed) = self.open.get_or_insert_with(|| (Extent::new(store.new_id(), store), Vec::new()));
        let mut address = Address::of(store.new_id(), bytes, plain_bytes);
        address.pack = pack.id;
        address.offset = packed.len() as u64;
        let chunk = Chunk::new(address, pack.clone());
        packed.extend_from_slice(bytes);
        if packed.len() >= PACK_BYTES {
            self.finish()?;
        }
        Ok(chunk)
    }

    pub fn finish(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |(pack, packed)| pack.write(&packed))
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::Slot;

    #[test]
    fn small_chunks_share_values_and_their_pack_goes_with_the_last() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), 0, u64::MAX, || {}).unwrap();
        let values = |store: &Store| store.disk.read(|database| Ok(database.scan_prefix(b"c").count())).unwrap();
        let text = |number: usize| format!("{number:0300}").into_bytes();

        let mut packer = store.packer();
        let mut chunks: Vec<_> = (0..2000).map(|number| packer.write(&text(number), 0).unwrap()).collect();
        packer.finish().unwrap();
        assert!(values(&store) < 300);
        assert!(chunks.iter().enumerate().all(|(number, chunk)| chunk.read().unwrap() == text(number)));
        let kept = chunks.swap_remove(1990);
        drop(chunks);
        assert!(values(&store) < 50);
        Slot::new(1).save(&store, &kept.address.encode_to_vec(), vec![kept]).and_then(|()| store.flush()).unwrap();

        let slot = Slot::new(1);
        let restored =
            slot.restore(&store, |manifest, chunk| chunk(Address::decode(manifest).unwrap())).unwrap().unwrap();
        store.keep_only(&[1].into(), &slot.chunk_ids().into_iter().collect()).unwrap();
        assert_eq!(restored.read().unwrap(), text(1990));
        slot.clear(&store);
        drop(restored);
        assert_eq!(values(&store), 0);
    }
}
