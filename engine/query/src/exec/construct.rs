//! Node constructors. A batch's trees go into one segment, and nested constructors write straight into it.

use std::borrow::Cow;
use std::sync::Arc;

use xweir_xml::{Builder, Kind, Name, NameId, Origin, Segment, XML_NAMESPACE, XMLNS_NAMESPACE, chars};

use super::frame::Frame;
use super::{Evaluator, address};
use crate::atomic::Atomic;
use crate::memory::{self, Charge, check_length};
use crate::plan::{Expr, Namespaces, Op};
use crate::value::{Column, ColumnBuilder, ItemRef, Items, NodeRef};
use crate::{Error, Result, Span};

/// The first so many trees of a batch tell about how large all will be.
const SAMPLED_ROWS: usize = 16;

/// A constructor with its enclosed expressions worked out for the batch.
struct Template<'a> {
    kind: Kind,
    name: Option<Column>,
    /// The name, where all rows have the same.
    known_name: Option<NameId>,
    namespaces: &'a Namespaces,
    content: Vec<Piece<'a>>,
    span: Span,
}

enum Piece<'a> {
    Nested(Template<'a>),
    Values(Column),
}

/// Where a batch's trees are written.
struct Out<'a> {
    builder: &'a mut Builder,
    charge: Charge,
    buffer: String,
}

impl<'a> Out<'a> {
    fn new(builder: &'a mut Builder) -> Out<'a> {
        Out { builder, charge: Charge::default(), buffer: String::new() }
    }

    #[inline]
    fn check_size(&mut self) -> Result<()> {
        self.builder.check_size()?;
        self.charge.follow(self.builder.memory())
    }
}

impl Evaluator<'_> {
    pub(super) fn construct(&self, expr: &Expr, frame: &Frame) -> Result<Column> {
        let mut piece = self.piece(expr, frame, true)?;
        let is_printed = self.printed.contains(&address(expr));
        let mut builder = if is_printed { Builder::for_printing() } else { Builder::default() };
        let (mut out, mut roots) = (Out::new(&mut builder), Vec::with_capacity(frame.rows()));
        for row in 0..frame.rows() {
            if row == SAMPLED_ROWS {
                out.builder.expect_times(frame.rows() * 5 / 4 / SAMPLED_ROWS);
            }
            let root = out.builder.next_node();
            piece.write(row, &mut out)?;
            roots.push((root < out.builder.next_node()).then_some(root));
        }
        drop(out);
        let segment = Arc::new(builder.finish(Origin::Constructed)?);
        memory::hold(&segment)?;
        ColumnBuilder::build(frame.rows(), |row, out| {
            out.push_nodes(&segment, roots[row].as_slice());
            Ok(())
        })
    }

    fn piece<'e>(&self, expr: &'e Expr, frame: &Frame, is_outermost: bool) -> Result<Piece<'e>> {
        match &expr.op {
            Op::Construct(kind, namespaces) if is_outermost || *kind != Kind::Document => {
                let is_named = matches!(kind, Kind::Element | Kind::Attribute | Kind::ProcessingInstruction);
                let (name, content) = expr.args.split_at(usize::from(is_named));
                // Only atomic values notice which expression their neighbours come from.
                let is_path = |part: &Expr| matches!(part.op, Op::Step(..) | Op::Construct(..));
                let is_split =
                    |arg: &Expr| kind.has_children() && arg.op == Op::Sequence && arg.args.iter().all(is_path);
                let parts =
                    content.iter().flat_map(|arg| if is_split(arg) { &arg.args } else { std::slice::from_ref(arg) });
                let piece = |arg| match kind.has_children() {
                    true => self.piece(arg, frame, false),
                    false => Ok(Piece::Values(self.eval_values(arg, frame)?)),
                };
                Ok(Piece::Nested(Template {
                    kind: *kind,
                    name: self.eval_all(name, frame)?.pop(),
                    known_name: None,
                    namespaces,
                    content: parts.map(piece).collect::<Result<_>>()?,
                    span: expr.span,
                }))
            }
            _ => Ok(Piece::Values(content(self.eval(expr, frame)?).map_err(|error| error.at(expr.span))?)),
        }
    }
}

/// What `document { items }` makes, as a document with the given origin.
pub fn document_of(items: Items, origin: Origin) -> Result<Segment> {
    let mut builder = Builder::default();
    builder.open_document();
    append_content(Column::constant(Arc::new(items), 1), &mut builder)?;
    Ok(builder.finish(origin)?)
}

/// Adds the column's one row to the open node, as an enclosed expression would.
pub fn append_content(items: Column, builder: &mut Builder) -> Result<()> {
    Piece::Values(content(items)?).write(0, &mut Out::new(builder))
}

#[inline]
fn content(items: Column) -> Result<Column> {
    match items.items().has_functions() {
        true => items.without_functions("XQTY0105", "cannot be the content of a node"),
        false => Ok(items),
    }
}

/// Binds the prefix of a constructed namespace node in the start tag being written.
fn declare(namespace: NodeRef, builder: &mut Builder) -> Result<()> {
    check_attribute_fits(namespace.name(), builder)?;
    let (name, uri) = (namespace.name(), namespace.value());
    let prefix = if name.prefix.is_empty() { "" } else { name.local.as_str() };
    if builder.binds_here(prefix) && builder.resolve(prefix) != uri {
        return Err(Error::new("XQDY0102", format!("the element binds the prefix {prefix:?} to another namespace")));
    }
    builder.declare(prefix, &uri);
    Ok(())
}

impl Piece<'_> {
    fn write(&mut self, row: usize, out: &mut Out) -> Result<()> {
        let column = match self {
            Piece::Nested(template) => return template.write(row, out).map_err(|error| error.at(template.span)),
            Piece::Values(column) => column,
        };
        let mut after_atomic = false;
        for item in column.row(row) {
            match (item, item.node().map(NodeRef::kind)) {
                (ItemRef::Atomic(value), _) => {
                    out.buffer.clear();
                    out.buffer.push_str(if after_atomic { " " } else { "" });
                    value.write(&mut out.buffer);
                    out.builder.text(&out.buffer);
                }
                (ItemRef::Node(node), Some(Kind::Attribute)) if node.is_namespace() => declare(node, out.builder)?,
                (ItemRef::Function(_), _) => {}
                (ItemRef::Node(node), kind) => {
                    if kind == Some(Kind::Attribute) {
                        check_attribute_fits(node.name(), out.builder)?;
                    }
                    out.builder.copy(node.segment, node.id);
                }
            }
            out.check_size()?;
            after_atomic = item.atomic().is_some();
        }
        Ok(())
    }
}

fn check_attribute_fits(name: &Name, builder: &Builder) -> Result<()> {
    match builder.open_name() {
        None => Ok(()),
        Some(parent) if parent.local.is_empty() => {
            Err(Error::new("XPTY0004", format!("a document cannot hold the attribute `{name}`")))
        }
        Some(parent) if !builder.takes_attributes() => {
            Err(Error::new("XQTY0024", format!("the attribute `{name}` comes after the content of <{parent}>")))
        }
        Some(parent) if builder.has_attribute(name) => {
            Err(Error::new("XQDY0025", format!("<{parent}> gets the attribute `{name}` twice")))
        }
        Some(_) => Ok(()),
    }
}

impl Template<'_> {
    fn write(&mut self, row: usize, out: &mut Out) -> Result<()> {
        let builder = &mut *out.builder;
        match self.kind {
            Kind::Document | Kind::Element => {
                if self.kind == Kind::Document {
                    builder.open_document();
                } else {
                    let name = self.name(row, builder)?;
                    builder.open_element(name);
                }
                self.namespaces.iter().for_each(|(prefix, uri)| builder.declare(prefix, uri));
                self.content.iter_mut().try_for_each(|piece| piece.write(row, out))?;
                out.builder.close();
            }
            Kind::Attribute => {
                let (name, value) = (self.name(row, builder)?, self.text(row)?.unwrap_or_default());
                check_attribute_fits(builder.name(name), builder)?;
                let is_id = builder.name(name).local == "id" && builder.name(name).uri == XML_NAMESPACE;
                builder.attribute(name, &if is_id { chars::collapse(&value).into() } else { value });
            }
            Kind::Text => self.text(row)?.iter().for_each(|text| builder.text(text)),
            Kind::Comment => match self.text(row)?.unwrap_or_default() {
                text if text.contains("--") || text.ends_with('-') => {
                    return Err(Error::new("XQDY0072", "a comment cannot hold `--` or end in `-`"));
                }
                text => builder.comment(&text),
            },
            Kind::ProcessingInstruction => self.write_instruction(row, builder)?,
        }
        out.check_size()
    }

    fn write_instruction(&self, row: usize, builder: &mut Builder) -> Result<()> {
        let target = self.name.as_ref().and_then(|name| name.first(row)).map(ItemRef::text).unwrap_or_default();
        let (target, text) = (chars::trim(&target), self.text(row)?.unwrap_or_default());
        if !chars::is_ncname(target) || target.eq_ignore_ascii_case("xml") {
            let code = if chars::is_ncname(target) { "XQDY0064" } else { "XQDY0041" };
            return Err(Error::new(code, format!("{target:?} cannot name a processing instruction")));
        } else if text.contains("?>") {
            return Err(Error::new("XQDY0026", "a processing instruction cannot hold `?>`"));
        }
        builder.processing_instruction(target, text.trim_start_matches(chars::is_space));
        Ok(())
    }

    #[inline]
    fn name(&mut self, row: usize, builder: &mut Builder) -> Result<NameId> {
        self.known_name.map_or_else(|| self.new_name(row, builder), Ok)
    }

    fn new_name(&mut self, row: usize, builder: &mut Builder) -> Result<NameId> {
        let Some(Atomic::QName(name)) = self.name.as_ref().and_then(|name| name.first(row)?.atomic()) else {
            return Err(Error::new("XPTY0004", format!("the name of an {} cannot be empty", self.kind.keyword())));
        };
        let mut name = Name::new(&name.prefix, &name.local, &name.uri);
        if name.prefix.is_empty() && name.uri == XML_NAMESPACE {
            name.prefix = "xml".into();
        } else if name.prefix.is_empty() && !name.uri.is_empty() && self.kind == Kind::Attribute {
            name.prefix = "ns1".into();
        }
        let declares = name.prefix == "xmlns" || (self.kind == Kind::Attribute && name == Name::local("xmlns"));
        if declares || name.uri == XMLNS_NAMESPACE || (name.prefix == "xml") != (name.uri == XML_NAMESPACE) {
            let code = if self.kind == Kind::Element { "XQDY0096" } else { "XQDY0044" };
            return Err(Error::new(code, format!("the name `{name}` is reserved")));
        }
        let id = builder.intern(&name);
        self.known_name = self.name.as_ref().filter(|name| name.is_constant()).map(|_| id);
        Ok(id)
    }

    /// The content as one string, with spaces between the items of one expression. `None` if there is no item.
    fn text(&self, row: usize) -> Result<Option<Cow<'_, str>>> {
        let mut joined: Option<Cow<str>> = None;
        for piece in &self.content {
            let Piece::Values(column) = piece else { continue };
            for (index, text) in column.row(row).map(ItemRef::text).enumerate() {
                match &mut joined {
                    None => joined = Some(text),
                    Some(joined) => {
                        check_length(joined.len() + text.len())?;
                        joined.to_mut().extend([if index > 0 { " " } else { "" }, &text]);
                    }
                }
            }
        }
        Ok(joined)
    }
}
