//! The files of a source in any container, behind the same calls. Each change is seen whole or not at all.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder};
use parking_lot::Mutex;
use rawzip::{CompressionMethod, ZipArchiveWriter};

use crate::Objects;

#[derive(Clone, Copy, Debug)]
pub enum Container {
    Folder,
    Zip,
    PackedTar,
    Bucket,
}

impl Container {
    pub const ALL: [Container; 4] = [Container::Folder, Container::Zip, Container::PackedTar, Container::Bucket];
}

/// Its calls panic if the disk or the server fails.
pub struct Shelf {
    /// Of the folder or the archive.
    path: PathBuf,
    container: Container,
    members: Mutex<BTreeMap<String, Vec<u8>>>,
    objects: Option<Objects>,
}

pub fn zip<Name: AsRef<str>, Content: AsRef<[u8]>>(members: impl IntoIterator<Item = (Name, Content)>) -> Vec<u8> {
    let mut archive = ZipArchiveWriter::new(Vec::new());
    for (name, content) in members {
        let (mut entry, config) =
            archive.new_file(name.as_ref()).compression_method(CompressionMethod::DEFLATE).start().unwrap();
        let mut writer = config.wrap(DeflateEncoder::new(&mut entry, Compression::fast()));
        writer.write_all(content.as_ref()).unwrap();
        let (encoder, descriptor) = writer.finish().unwrap();
        encoder.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap()
}

pub fn tar<Name: AsRef<str>, Content: AsRef<[u8]>>(members: impl IntoIterator<Item = (Name, Content)>) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.as_ref().len() as u64);
        archive.append_data(&mut header, name.as_ref(), content.as_ref()).unwrap();
    }
    archive.into_inner().unwrap()
}

impl Shelf {
    /// An archive gets its ending after `path`.
    pub fn new(path: PathBuf, container: Container) -> Shelf {
        let path = match container {
            Container::Folder | Container::Bucket => path,
            Container::Zip => path.with_added_extension("zip"),
            Container::PackedTar => path.with_added_extension("tar.gz"),
        };
        let objects = matches!(container, Container::Bucket).then(|| Objects::new().unwrap());
        Shelf { path, container, members: Mutex::default(), objects }
    }

    /// That of a bucket needs the keys in the usual variables.
    pub fn url(&self, options: &str) -> String {
        match &self.objects {
            Some(objects) => format!("{}?endpoint=http://{}&{options}", objects.url(), objects.address()),
            None if options.is_empty() => self.path.display().to_string(),
            None => format!("file:{}?{options}", self.path.display()),
        }
    }

    pub fn put(&self, name: &str, content: &[u8]) {
        self.put_all([(name.into(), content.into())]);
    }

    pub fn put_all(&self, files: impl IntoIterator<Item = (String, Vec<u8>)>) {
        let mut files = files.into_iter();
        match (&self.objects, self.container) {
            (Some(objects), _) => files.try_for_each(|(name, content)| objects.put(&name, &content)),
            (_, Container::Folder) => files.try_for_each(|(name, content)| replace(&self.path.join(name), &content)),
            _ => self.repack(|members| members.extend(files)),
        }
        .unwrap();
    }

    /// It need not be there.
    pub fn remove(&self, name: &str) {
        match (&self.objects, self.container) {
            (Some(objects), _) => objects.delete(name).unwrap(),
            (_, Container::Folder) => drop(std::fs::remove_file(self.path.join(name))),
            _ => self.repack(|members| drop(members.remove(name))).unwrap(),
        }
    }

    fn repack(&self, change: impl FnOnce(&mut BTreeMap<String, Vec<u8>>)) -> Result<()> {
        let mut members = self.members.lock();
        change(&mut members);
        // Programs put members in any order.
        let archive = if matches!(self.container, Container::Zip) {
            zip(members.iter().rev())
        } else {
            let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
            packed.write_all(&tar(members.iter().rev()))?;
            packed.finish()?
        };
        replace(&self.path, &archive)
    }
}

fn replace(path: &Path, content: &[u8]) -> Result<()> {
    let draft = path.with_added_extension("draft");
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    std::fs::write(&draft, content)?;
    Ok(std::fs::rename(draft, path)?)
}
