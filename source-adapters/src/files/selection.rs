//! Which files of a source are in its collections, by their names.
//!
//! Patterns count from the top of the source, so a folder's collection is a part of the source's. Only hidden names count
//! from the collection's own folder, since a query that names a hidden folder asks for what is in it.

use std::collections::BTreeMap;

use globset::{GlobBuilder, GlobMatcher};
use xweir_proto::is_hidden;

use super::archive;
use super::packing::Packing;

const DEFAULT_ENDINGS: [&str; 2] = [".xml", ".xml.gz"];
/// Each step of a pattern is a bit of a `u64`.
const MOST_STEPS: usize = 60;
const NAMED_ENDINGS: usize = 4;

#[derive(Clone, Default)]
pub struct Selection {
    /// With none, the default endings apply.
    pub include: Vec<Pattern>,
    pub exclude: Vec<Pattern>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Document,
    Archive,
    /// Nothing leaves it out, but nothing includes it.
    PassedOver,
    /// It is hidden or excluded.
    LeftOut,
}

#[derive(Clone)]
pub struct Pattern(Vec<Step>);

#[derive(Clone)]
enum Step {
    AnyDepth,
    Name { glob: GlobMatcher, spells_hidden_name: bool },
}

/// How far a pattern has come in a name. Bit `n` is set if its first `n` steps match.
struct Progress(u64);

impl Pattern {
    pub fn parse(written: &str) -> Result<Pattern, String> {
        let step = |text: &str| match text {
            "**" => Ok(Step::AnyDepth),
            ".." => Err("it leads out of the source".into()),
            _ => match GlobBuilder::new(text).backslash_escape(true).build() {
                Ok(glob) => Ok(Step::Name { glob: glob.compile_matcher(), spells_hidden_name: is_hidden(text) }),
                Err(error) => Err(error.kind().to_string()),
            },
        };
        let mut steps = Vec::new();
        if !written.trim_end_matches('/').contains('/') {
            steps.push(Step::AnyDepth);
        }
        for text in written.split('/').filter(|text| !matches!(*text, "" | ".")) {
            steps.push(step(text)?);
        }
        if written.ends_with('/') {
            steps.push(Step::AnyDepth);
        }
        if steps.len() > MOST_STEPS { Err(format!("it has over {MOST_STEPS} steps")) } else { Ok(Pattern(steps)) }
    }

    /// Adds the steps that `**` lets the pattern reach with no further name.
    fn past_any_depth(&self, mut reached: u64) -> Progress {
        for (at, step) in self.0.iter().enumerate() {
            if reached >> at & 1 == 1 && matches!(step, Step::AnyDepth) {
                reached |= 2 << at;
            }
        }
        Progress(reached)
    }

    fn advance(&self, before: &Progress, name: &str, counts_as_hidden: bool) -> Progress {
        let mut reached = 0;
        for (at, step) in self.0.iter().enumerate().filter(|(at, _)| before.0 >> at & 1 == 1) {
            match step {
                Step::AnyDepth if !counts_as_hidden => reached |= 1 << at,
                Step::Name { spells_hidden_name: false, .. } if counts_as_hidden => {}
                Step::Name { glob, .. } if matches_with_any_ending(glob, name) => reached |= 2 << at,
                _ => {}
            }
        }
        self.past_any_depth(reached)
    }

    fn follow(&self, name: &str, folder: &str) -> Progress {
        let own_steps = if folder.is_empty() { 0 } else { folder.split('/').count() };
        let advance = |before, (at, step)| self.advance(&before, step, at >= own_steps && is_hidden(step));
        name.split('/').enumerate().fold(self.past_any_depth(1), advance)
    }

    fn is_complete(&self, progress: &Progress) -> bool {
        progress.0 >> self.0.len() & 1 == 1
    }

    fn can_go_on(&self, progress: &Progress) -> bool {
        progress.0 & !(1 << self.0.len()) != 0
    }

    /// Whether it matches the name or a folder above it.
    fn covers(&self, name: &str) -> bool {
        let mut progress = self.past_any_depth(1);
        name.split('/').any(|step| {
            progress = self.advance(&progress, step, false);
            self.is_complete(&progress)
        })
    }
}

/// `*.gpx` is also for `A.GPX`, as the default endings are for any letter case.
fn matches_with_any_ending(glob: &GlobMatcher, name: &str) -> bool {
    let (stem, ending) = name.split_at(name.len() - ending_of(name).len());
    let has_capitals = ending.bytes().any(|byte| byte.is_ascii_uppercase());
    glob.is_match(name) || (has_capitals && glob.is_match(stem.to_string() + &ending.to_ascii_lowercase()))
}

/// Such as `.gpx` or `.xml.bz2`. It is empty if the name has none.
fn ending_of(name: &str) -> &str {
    let own_name = name.rsplit('/').next().unwrap_or(name);
    let Some(dot) = own_name.rfind('.') else { return "" };
    let is_packed = Packing::ENDINGS.iter().any(|packed| packed.eq_ignore_ascii_case(&own_name[dot + 1..]));
    &own_name[if is_packed { own_name[..dot].rfind('.').unwrap_or(dot) } else { dot }..]
}

pub fn has_ending(name: &str, ending: &str) -> bool {
    name.len().checked_sub(ending.len()).is_some_and(|at| name.as_bytes()[at..].eq_ignore_ascii_case(ending.as_bytes()))
}

impl Selection {
    pub fn may_include_archives(&self) -> bool {
        !self.include.is_empty()
    }

    fn is_excluded(&self, name: &str) -> bool {
        self.exclude.iter().any(|pattern| pattern.covers(name))
    }

    /// Of the file `name` in the collection of `folder`, which lies above it.
    pub fn verdict(&self, name: &str, folder: &str) -> Verdict {
        let is_hidden = has_hidden_step(name, folder);
        let is_included = if self.include.is_empty() {
            !is_hidden && DEFAULT_ENDINGS.iter().any(|ending| has_ending(name, ending))
        } else {
            self.include.iter().any(|pattern| pattern.is_complete(&pattern.follow(name, folder)))
        };
        if self.is_excluded(name) || (is_hidden && !is_included) {
            Verdict::LeftOut
        } else if !is_included {
            Verdict::PassedOver
        } else if archive::Format::of_name(name).is_some() {
            Verdict::Archive
        } else {
            Verdict::Document
        }
    }

    /// Whether the collection of `folder` could have a file in its subfolder `name`.
    pub fn enters(&self, name: &str, folder: &str) -> bool {
        let may_lead_to_a_match = if self.include.is_empty() {
            !has_hidden_step(name, folder)
        } else {
            self.include.iter().any(|pattern| pattern.can_go_on(&pattern.follow(name, folder)))
        };
        may_lead_to_a_match && !self.is_excluded(name)
    }
}

fn has_hidden_step(name: &str, folder: &str) -> bool {
    name.get(folder.len()..).unwrap_or(name).split('/').any(is_hidden)
}

/// For a few of the endings that a collection passes over, the name of one such file.
#[derive(Clone, Default, PartialEq)]
pub struct PassedOver(BTreeMap<String, String>);

fn is_packed_xml(ending: &str) -> bool {
    ending.strip_prefix(".xml.").is_some_and(|packing| Packing::ENDINGS.contains(&packing))
}

impl PassedOver {
    pub fn add(&mut self, name: &str) {
        let ending = ending_of(name).to_ascii_lowercase();
        if self.0.len() < NAMED_ENDINGS || is_packed_xml(&ending) {
            self.0.entry(ending).or_insert_with(|| name.into());
        }
    }

    pub fn extend(&mut self, more: &PassedOver) {
        more.0.values().for_each(|name| self.add(name));
    }

    /// Forgets the files at and below `name`. Says whether one of them was packed XML, of which there may be more.
    pub fn remove(&mut self, name: &str) -> bool {
        let is_gone = |file: &str| file.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
        let gone: Vec<_> = self.0.extract_if(.., |_, file| is_gone(file)).collect();
        gone.iter().any(|(ending, _)| is_packed_xml(ending))
    }

    /// What to tell of a collection. Beside other documents, only packed XML under the default endings is worth a word.
    pub fn warning(&self, selection: &Selection, is_empty: bool) -> Option<String> {
        let is_worth_a_word = |ending: &str| is_empty || (selection.include.is_empty() && is_packed_xml(ending));
        let (endings, files): (Vec<&str>, Vec<&str>) =
            self.0.iter().map(|(ending, file)| (&**ending, &**file)).filter(|it| is_worth_a_word(it.0)).unzip();
        if files.is_empty() {
            return None;
        }
        let mut options: Vec<String> = endings.iter().map(|ending| format!("include=*{ending}")).collect();
        let has_archive = files.iter().any(|file| archive::Format::of_name(file).is_some());
        if selection.include.is_empty() && (has_archive || !is_empty) {
            options.insert(0, "include=*.xml".into());
        }
        let lead = if is_empty { "the collection is empty, since it leaves out" } else { "the collection leaves out" };
        let (files, options) = (files.join(", "), options.join("&"));
        Some(format!(
            "{lead} files with such names as {files}; to read them, give the source's URL the options {options}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Archive, Document, LeftOut, PassedOver};
    use super::*;

    fn selection(include: &[&str], exclude: &[&str]) -> Selection {
        let parse = |patterns: &[&str]| patterns.iter().map(|text| Pattern::parse(text).unwrap()).collect();
        Selection { include: parse(include), exclude: parse(exclude) }
    }

    #[test]
    fn patterns_choose_files_and_the_folders_that_lead_to_them() {
        let cases: [(&[&str], &[&str], &str, Verdict); 22] = [
            (&[], &[], "a/B.XML.gz", Document),
            (&[], &[], "a.zip", PassedOver),
            (&[], &[], ".git/a.xml", LeftOut),
            (&[], &["old"], "a/old/b.xml", LeftOut),
            (&[], &["old/"], "a/old/b.xml", LeftOut),
            (&[], &["old/**"], "old/b.xml", LeftOut),
            (&[], &["old/**"], "a/old/b.xml", Document),
            (&[], &["/a.xml"], "b/a.xml", Document),
            (&["*.gpx"], &[], "a.xml", PassedOver),
            (&["*.gpx"], &[], "a/b/C.GPX", Document),
            (&["*.{gpx,kml}"], &["draft-*"], "a/draft-1.kml", LeftOut),
            (&["*.gpx"], &[], "a/.b.gpx", LeftOut),
            (&["*.gpx"], &[], ".a/b.gpx", LeftOut),
            (&["**"], &[], "__MACOSX/b.gpx", LeftOut),
            (&[".*.gpx"], &[], "a/.b.gpx", Document),
            (&[".*.gpx"], &[], ".a/.b.gpx", LeftOut),
            (&[".a/*.gpx"], &[], ".a/b.gpx", Document),
            (&["20??/*.xml"], &[], "2024/a.xml", Document),
            (&["20??/*.xml"], &[], "2024/a/b.xml", PassedOver),
            (&["a/**/c/*"], &[], "a/c/d", Document),
            (&["*.zip", "*.xml"], &[], "a/b.ZIP", Archive),
            (&["*.zip", "*.xml"], &["*/tmp"], "b.zip/tmp/c.xml", LeftOut),
        ];
        for (include, exclude, name, verdict) in cases {
            let selection = selection(include, exclude);
            assert_eq!(selection.verdict(name, ""), verdict, "{name} with {include:?} and not {exclude:?}");
            let is_reached = name.match_indices('/').all(|(slash, _)| selection.enters(&name[..slash], ""));
            assert!(is_reached || !matches!(verdict, Document | Archive), "{name} is not reached");
        }
    }

    #[test]
    fn a_collection_that_names_a_hidden_folder_has_its_files() {
        for selection in [selection(&[], &[]), selection(&["*.xml"], &[])] {
            assert_eq!(selection.verdict(".old/a.xml", ".old"), Document);
            assert_eq!(selection.verdict(".old/.a.xml", ".old"), LeftOut);
            assert!(selection.enters(".old/a", ".old") && !selection.enters(".old", ""));
        }
    }
}
