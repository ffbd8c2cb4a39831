//! Reading what a pattern selects in the document of a layout.

mod assemble;
mod divide;
mod sort;
mod stream;

use std::sync::Arc;

use foldhash::HashMap;
use xweir_query::pattern::{Parts, Pattern};
use xweir_query::plan::Scan;
use xweir_query::{Caller, Error, ErrorKind, Fragments, Host, Result};
use xweir_xml::{Fragment, Origin};

use assemble::{Assembler, Chunk};
pub use divide::{Division, Split};
pub use stream::{Narrowing, Stream};

use super::Catalog;
use super::layout::{Call, Content, Layout};
use super::needs::Needs;
use super::sql::shown;
use crate::source::{Reply, Stop};

pub struct Wanted<'a> {
    pub pattern: &'a Pattern,
    pub holes: &'a [Pattern],
    pub rise: u32,
    pub parts: &'a Parts,
    pub takes_text: bool,
    pub narrowing: Narrowing<'a>,
    pub origin: Origin,
}

impl<'a> Wanted<'a> {
    /// These parts of all that the pattern selects, as fragments.
    pub fn new(pattern: &'a Pattern, parts: &'a Parts) -> Wanted<'a> {
        let (narrowing, origin) = (Narrowing::default(), Origin::Document("".into()));
        Wanted { pattern, holes: &[], rise: 0, parts, takes_text: false, narrowing, origin }
    }
}

pub enum Found {
    Nodes {
        fragment: Fragment,
        items: u64,
        /// The id of its key range, if ranges were chosen.
        range: Option<u64>,
    },
    /// The next part of the one selected node.
    Text { text: String, items: u64 },
}

type Take<'a> = &'a mut dyn FnMut(Found, &mut dyn Reply) -> Result<()>;

pub fn read(catalog: &Catalog, layout: &Arc<Layout>, wanted: &Wanted, reply: &mut dyn Reply, take: Take) -> Result<()> {
    let mut has_sent = false;
    let outcome = attempt(catalog, layout, wanted, true, reply, &mut |found, reply| {
        has_sent = true;
        take(found, reply)
    });
    // SQL has found a test in error. Testing here again tells the value, or that another test spares it.
    match outcome {
        Err(error) if error.kind() == ErrorKind::Declined && has_sent => Err(Error::new("FORG0001", error.message())),
        Err(error) if error.kind() == ErrorKind::Declined => attempt(catalog, layout, wanted, false, reply, take),
        outcome => outcome,
    }
}

pub fn read_fragments(
    catalog: &Catalog,
    layout: &Arc<Layout>,
    wanted: &Wanted,
    reply: &mut dyn Reply,
) -> Result<Vec<Fragment>> {
    let mut fragments = Vec::new();
    read(catalog, layout, wanted, reply, &mut |found, _| {
        fragments.extend(if let Found::Nodes { fragment, .. } = found { Some(fragment) } else { None });
        Ok(())
    })?;
    Ok(fragments)
}

fn attempt(
    catalog: &Catalog,
    layout: &Arc<Layout>,
    wanted: &Wanted,
    trusts_errors: bool,
    reply: &mut dyn Reply,
    take: Take,
) -> Result<()> {
    let Some(division) = Division::new(catalog, layout, wanted, trusts_errors) else { return Ok(()) };
    let host = Preread::new(catalog, &division, reply)?;
    let (statements, mut streams): (Vec<_>, Vec<_>) = division
        .loops_with_statements()
        .map(|id| Stream::plan(catalog, layout, &division, wanted.narrowing, id))
        .unzip();
    statements.iter().for_each(|statement| reply.statement(shown(statement)));
    if reply.only_explains() {
        return Ok(());
    }
    let caller = layout.plan.as_ref().map(|plan| Caller::new(plan, &host));
    let mut send = |chunk: Chunk| match chunk {
        Chunk::Text { text, instances } => take(Found::Text { text, items: instances }, reply),
        Chunk::Segment { segment, instances, range } => {
            let selected = division.pattern.select(&segment)?;
            // A document that is sent as one subtree still counts by its rows.
            let items = if division.selects_above_loops { instances.max(1) } else { selected.len() as u64 };
            let holes = crate::read::holes_in(&segment, &division.holes)?;
            let fragment = (!selected.is_empty())
                .then(|| Fragment { segment, selected }.project(wanted.rise, &holes))
                .transpose()?;
            fragment.map_or(Ok(()), |fragment| take(Found::Nodes { fragment, items, range }, reply))
        }
    };
    catalog.snapshot.query(&statements, &mut |cursors| {
        let streams = streams.iter_mut().zip(cursors).collect();
        Assembler::new(&division, streams, caller.as_ref(), wanted, catalog.stop, &mut send).run()
    })
}

/// The scans that computed nodes make on their own. They are read first, since cursors may leave no room for more.
struct Preread<'a> {
    scans: HashMap<Scan, Result<Vec<Fragment>>>,
    stop: &'a Stop,
}

impl<'a> Preread<'a> {
    fn new(catalog: &'a Catalog, division: &Division, reply: &mut dyn Reply) -> Result<Preread<'a>> {
        let mut scans = HashMap::default();
        for scan in scans_of_computed_nodes(&division.needs) {
            if scans.contains_key(scan) {
                continue;
            }
            let Scan { scope, pattern, rise, parts, .. } = scan;
            let origin = Origin::Document(scope.uri.as_str().into());
            let wanted = Wanted { rise: *rise, origin, ..Wanted::new(pattern, parts) };
            // Its error counts only if the expression gets that far.
            scans.insert(scan.clone(), read_fragments(catalog, &catalog.named(scope)?, &wanted, reply));
        }
        Ok(Preread { scans, stop: catalog.stop })
    }
}

/// With those of the definition's variables and functions, which any computed node may use.
fn scans_of_computed_nodes<'a>(needs: &Needs<'a>) -> Vec<&'a Scan> {
    let layout = needs.layout;
    let Some(plan) = &layout.plan else { return Vec::new() };
    let called = layout.nodes.iter().zip(&needs.is_needed).filter_map(|(node, is_needed)| match &node.content {
        Content::Computed { call: Call::Function(function), .. } if *is_needed => Some(&plan.functions[*function]),
        _ => None,
    });
    let mut definitions: Vec<_> = called.collect();
    if !definitions.is_empty() {
        definitions.extend(plan.globals.iter().chain(&plan.functions[..layout.declared_functions]));
    }
    definitions.into_iter().flat_map(|definition| definition.body.scans()).collect()
}

impl Host for Preread<'_> {
    fn scan<'a>(&'a self, scan: &Scan) -> Result<Fragments<'a>> {
        let found =
            self.scans.get(scan).ok_or_else(|| Error::new(ErrorKind::Internal, format!("{scan} was not read")))?;
        Ok(Box::new(found.as_ref().map_err(Error::clone)?.iter().cloned().map(Ok)))
    }

    fn check_interrupt(&self) -> Result<()> {
        self.stop.check()
    }
}
