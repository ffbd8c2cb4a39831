//! Reads the suite's catalog and its test sets.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use xweir_xml::{Kind, NodeId, Origin, Segment};

/// An element of one of the suite's own files.
#[derive(Clone)]
pub struct Element {
    /// What the file names in it are relative to.
    pub file: Arc<Path>,
    segment: Arc<Segment>,
    id: NodeId,
}

impl Element {
    fn root_of(file: PathBuf) -> Result<Element> {
        let bytes = std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        let segment = Arc::new(xweir_xml::read(&bytes, Origin::Constructed)?);
        Element { file: file.into(), segment, id: 0 }.children().next().context("a document has an element")
    }

    pub fn name(&self) -> &str {
        &self.segment.name(self.id).local
    }

    pub fn attributes(&self) -> impl Iterator<Item = (&str, String)> {
        self.segment.attributes(self.id).map(|id| (self.segment.name(id).local.as_str(), self.segment.value(id).into()))
    }

    pub fn get(&self, attribute: &str) -> Option<String> {
        self.attributes().find(|(name, _)| *name == attribute).map(|(_, value)| value)
    }

    pub fn children(&self) -> impl Iterator<Item = Element> + use<> {
        let ids = self.segment.children(self.id).filter(|&id| self.segment.kind(id) == Kind::Element);
        ids.map(|id| Element { id, ..self.clone() }).collect::<Vec<_>>().into_iter()
    }

    pub fn named(&self, name: &'static str) -> impl Iterator<Item = Element> + use<> {
        self.children().filter(move |child| child.name() == name)
    }

    pub fn namespaces(&self) -> impl Iterator<Item = (&str, &str)> {
        self.segment.namespaces(self.id)
    }

    /// The file that its `file` attribute names.
    pub fn linked(&self) -> Option<PathBuf> {
        let path = self.file.parent()?.join(self.get("file")?);
        Some(path.canonicalize().unwrap_or(path))
    }

    /// Its own, or that of its file.
    pub fn text(&self) -> Result<String> {
        let Some(file) = self.linked() else { return Ok(self.segment.value(self.id).into()) };
        let bytes = std::fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        Ok(xweir_xml::decode(&bytes)?.into())
    }
}

pub struct Case {
    /// `set/case`
    pub name: String,
    pub test: Element,
    pub environment: Option<Element>,
    pub modules: Vec<Element>,
    pub expected: Element,
}

pub fn cases(suite: &Path) -> Result<Vec<Case>> {
    let environments = |of: &Element| of.named("environment").map(|it| (it.get("name"), it)).collect::<HashMap<_, _>>();
    let catalog = Element::root_of(suite.join("catalog.xml"))?;
    let (shared, mut cases) = (environments(&catalog), Vec::new());
    for entry in catalog.named("test-set") {
        let set = Element::root_of(entry.linked().context("a test set has no file")?)?;
        let own = environments(&set);
        for case in set.named("test-case") {
            let name = [&set, &case].map(|it| it.get("name").unwrap_or_default()).join("/");
            let resolve = |written: Element| match written.get("ref") {
                None => Some(written),
                name => own.get(&name).or(shared.get(&name)).cloned(),
            };
            let lacks = |what| format!("{name} lacks its {what}");
            cases.push(Case {
                test: case.named("test").next().with_context(|| lacks("test"))?,
                environment: (case.named("environment").next())
                    .map(|written| resolve(written).with_context(|| lacks("environment")))
                    .transpose()?,
                modules: case.named("module").collect(),
                expected: case.named("result").flat_map(|it| it.children()).next().with_context(|| lacks("result"))?,
                name,
            });
        }
    }
    Ok(cases)
}
