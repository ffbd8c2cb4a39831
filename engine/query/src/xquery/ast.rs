//! The syntax tree of XQuery 3.1.
//!
//! Purely syntactic: names are unresolved and nothing is checked that needs a static context.
//! Text is unescaped, with LF line ends; spans count bytes of the query as it was given.
//! An enclosed expression that is left out, `{}`, is an empty [`ExprKind::Sequence`].

use smol_str::SmolStr;
use xweir_xml::Axis;

use crate::Span;

// Names

#[derive(Debug)]
pub struct QName {
    pub qualifier: Qualifier,
    pub local: SmolStr,
    /// Leaves out the `$` of a variable.
    pub span: Span,
}

#[derive(Debug)]
pub enum Qualifier {
    None,
    Prefix(SmolStr),
    /// `Q{uri}`, with its white space collapsed.
    Uri(SmolStr),
}

/// A string literal or a name without a colon, where the grammar wants no expression.
#[derive(Debug)]
pub struct Text {
    pub value: String,
    pub span: Span,
}

// Modules

#[derive(Debug)]
pub struct Module {
    pub version: Option<Text>,
    pub encoding: Option<Text>,
    pub prolog: Vec<Declaration>,
    pub kind: ModuleKind,
}

#[derive(Debug)]
pub enum ModuleKind {
    Main(Expr),
    Library { prefix: Text, uri: Text },
}

#[derive(Debug)]
pub struct Declaration {
    pub kind: DeclarationKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum DeclarationKind {
    BoundarySpace {
        preserve: bool,
    },
    DefaultCollation(Text),
    BaseUri(Text),
    Construction {
        preserve: bool,
    },
    Ordering {
        ordered: bool,
    },
    EmptyOrder(EmptyOrder),
    CopyNamespaces {
        preserve: bool,
        inherit: bool,
    },
    /// The default format has no name. Each property is a name and a value.
    DecimalFormat {
        name: Option<QName>,
        properties: Vec<(Text, Text)>,
    },
    Namespace {
        prefix: Text,
        uri: Text,
    },
    DefaultElementNamespace(Text),
    DefaultFunctionNamespace(Text),
    SchemaImport {
        prefix: Option<Text>,
        is_default_element_namespace: bool,
        uri: Text,
        locations: Vec<Text>,
    },
    ModuleImport {
        prefix: Option<Text>,
        uri: Text,
        locations: Vec<Text>,
    },
    /// The value of an external item is its default.
    ContextItem {
        item_type: Option<ItemType>,
        external: bool,
        value: Option<Expr>,
    },
    /// The value of an external variable is its default.
    Variable {
        annotations: Vec<Annotation>,
        variable: Variable,
        external: bool,
        value: Option<Expr>,
    },
    /// An external function has no body.
    Function {
        annotations: Vec<Annotation>,
        name: QName,
        signature: Signature,
        body: Option<Expr>,
    },
    Option {
        name: QName,
        value: Text,
    },
}

#[derive(Debug)]
pub struct Annotation {
    pub name: QName,
    /// String and numeric literals only.
    pub values: Vec<Expr>,
}

/// `$name as type`, where a variable is bound.
#[derive(Debug)]
pub struct Variable {
    pub name: QName,
    pub declared_type: Option<SequenceType>,
}

#[derive(Debug)]
pub struct Signature {
    pub parameters: Vec<Variable>,
    pub result: Option<SequenceType>,
}

// Expressions

#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum ExprKind {
    String(String),
    Number(NumberKind, SmolStr),
    Variable(QName),
    ContextItem,
    /// No operands, `()`, or at least two.
    Sequence(Vec<Expr>),
    Parenthesized(Box<Expr>),

    Or(Vec<Expr>),
    And(Vec<Expr>),
    Concat(Vec<Expr>),
    Binary(BinaryOperator, Box<Expr>, Box<Expr>),
    Unary(Sign, Box<Expr>),
    InstanceOf(Box<Expr>, Box<SequenceType>),
    Treat(Box<Expr>, Box<SequenceType>),
    Castable(Box<Expr>, Box<SingleType>),
    Cast(Box<Expr>, Box<SingleType>),

    Flwor {
        clauses: Vec<Clause>,
        result: Box<Expr>,
    },
    Quantified {
        quantifier: Quantifier,
        bindings: Vec<(Variable, Expr)>,
        test: Box<Expr>,
    },
    If {
        test: Box<Expr>,
        then: Box<Expr>,
        otherwise: Box<Expr>,
    },
    Switch {
        operand: Box<Expr>,
        cases: Vec<SwitchCase>,
        default: Box<Expr>,
    },
    /// The default case has no types.
    Typeswitch {
        operand: Box<Expr>,
        cases: Vec<TypeswitchCase>,
        default: Box<TypeswitchCase>,
    },
    Try {
        body: Box<Expr>,
        catches: Vec<Catch>,
    },
    Validate {
        mode: ValidationMode,
        operand: Box<Expr>,
    },
    /// The body is `None` for `{}`.
    Extension {
        pragmas: Vec<Pragma>,
        body: Option<Box<Expr>>,
    },
    Ordered(Box<Expr>),
    Unordered(Box<Expr>),

    /// Has a root or at least two steps: a single step stands for itself. `/` alone has no steps.
    Path {
        rooted: bool,
        steps: Vec<PathStep>,
    },
    AxisStep(Box<AxisStep>),
    /// A predicate after anything but an axis step.
    Filter {
        base: Box<Expr>,
        predicate: Box<Expr>,
    },
    /// The unary lookup, `?key`, has no base.
    Lookup {
        base: Option<Box<Expr>>,
        key: Key,
    },

    Call {
        name: QName,
        arguments: Vec<Argument>,
    },
    DynamicCall {
        function: Box<Expr>,
        arguments: Vec<Argument>,
    },
    /// `input => target(arguments)`; the arguments leave out the input.
    Arrow {
        input: Box<Expr>,
        target: ArrowTarget,
        arguments: Vec<Argument>,
    },
    /// The arity is in digits, since it may fit no integer type.
    FunctionReference {
        name: QName,
        arity: SmolStr,
    },
    InlineFunction {
        annotations: Vec<Annotation>,
        signature: Box<Signature>,
        body: Box<Expr>,
    },

    Map(Vec<(Expr, Expr)>),
    SquareArray(Vec<Expr>),
    CurlyArray(Box<Expr>),
    StringConstructor(Vec<TemplatePart>),

    DirectElement(Box<DirectElement>),
    DirectComment(String),
    DirectProcessingInstruction {
        target: Text,
        content: String,
    },
    ComputedDocument(Box<Expr>),
    ComputedElement {
        name: ComputedName,
        content: Box<Expr>,
    },
    ComputedAttribute {
        name: ComputedName,
        content: Box<Expr>,
    },
    ComputedNamespace {
        prefix: ComputedName,
        uri: Box<Expr>,
    },
    ComputedText(Box<Expr>),
    ComputedComment(Box<Expr>),
    ComputedProcessingInstruction {
        target: ComputedName,
        content: Box<Expr>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberKind {
    Integer,
    Decimal,
    Double,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    Plus,
    Minus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryOperator {
    /// `=`, `<` and the like.
    GeneralComparison(Comparison),
    /// `eq`, `lt` and the like.
    ValueComparison(Comparison),
    Is,
    Precedes,
    Follows,
    Range,
    Add,
    Subtract,
    Multiply,
    Divide,
    IntegerDivide,
    Modulo,
    Union,
    Intersect,
    Except,
    SimpleMap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantifier {
    Some,
    Every,
}

#[derive(Debug)]
pub struct SwitchCase {
    pub values: Vec<Expr>,
    pub result: Expr,
}

#[derive(Debug)]
pub struct TypeswitchCase {
    pub variable: Option<QName>,
    pub types: Vec<SequenceType>,
    pub result: Expr,
}

#[derive(Debug)]
pub struct Catch {
    pub errors: Vec<NameTest>,
    pub body: Expr,
}

#[derive(Debug)]
pub enum ValidationMode {
    Strict,
    Lax,
    Type(QName),
}

#[derive(Debug)]
pub struct Pragma {
    pub name: QName,
    pub content: String,
}

#[derive(Debug)]
pub enum Argument {
    Value(Expr),
    /// The `?` of a partial application.
    Placeholder(Span),
}

#[derive(Debug)]
pub enum ArrowTarget {
    Named(QName),
    Dynamic(Box<Expr>),
}

#[derive(Debug)]
pub enum Key {
    Name(SmolStr),
    /// An integer literal or an expression in parentheses.
    Value(Box<Expr>),
    Wildcard,
}

// FLWOR

/// One binding to a clause: `for $a in A, $b in B` is two clauses.
#[derive(Debug)]
pub struct Clause {
    pub kind: ClauseKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum ClauseKind {
    For { variable: Variable, allowing_empty: bool, position: Option<QName>, input: Expr },
    Let { variable: Variable, value: Expr },
    Window(Box<Window>),
    Where(Expr),
    GroupBy(Vec<GroupingKey>),
    OrderBy { stable: bool, keys: Vec<OrderKey> },
    Count(QName),
}

#[derive(Debug)]
pub struct Window {
    pub sliding: bool,
    pub variable: Variable,
    pub input: Expr,
    pub start: WindowCondition,
    pub end: Option<WindowCondition>,
    pub only_end: bool,
}

#[derive(Debug)]
pub struct WindowCondition {
    pub current: Option<QName>,
    pub position: Option<QName>,
    pub previous: Option<QName>,
    pub next: Option<QName>,
    pub when: Expr,
}

#[derive(Debug)]
pub struct GroupingKey {
    pub variable: Variable,
    pub value: Option<Expr>,
    pub collation: Option<Text>,
}

#[derive(Debug)]
pub struct OrderKey {
    pub value: Expr,
    pub descending: bool,
    pub empty: Option<EmptyOrder>,
    pub collation: Option<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EmptyOrder {
    Greatest,
    Least,
}

// Paths

#[derive(Debug)]
pub struct PathStep {
    pub after_double_slash: bool,
    pub expr: Expr,
}

#[derive(Debug)]
pub struct AxisStep {
    pub axis: Axis,
    pub test: NodeTest,
    pub predicates: Vec<Expr>,
}

#[derive(Debug)]
pub enum NodeTest {
    Name(NameTest),
    Kind(KindTest),
}

#[derive(Debug)]
pub enum NameTest {
    Name(QName),
    /// `*`
    Any,
    /// `*:local`
    AnyNamespace(SmolStr),
    /// `prefix:*` or `Q{uri}*`
    AnyLocal(Qualifier, Span),
}

// Constructors

#[derive(Debug)]
pub struct DirectElement {
    pub name: QName,
    /// Namespace declarations are among them.
    pub attributes: Vec<DirectAttribute>,
    pub content: Vec<Content>,
}

#[derive(Debug)]
pub struct DirectAttribute {
    pub name: QName,
    /// Literal tabs and line ends have become spaces.
    pub value: Vec<TemplatePart>,
}

/// Text is never empty and never next to other text.
#[derive(Debug)]
pub enum TemplatePart {
    Text(String),
    Enclosed(Expr),
}

/// Text is never empty and never next to other text.
#[derive(Debug)]
pub enum Content {
    Text {
        text: String,
        is_boundary_space: bool,
    },
    /// A nested direct element, comment or processing instruction.
    Constructor(Expr),
    Enclosed(Expr),
}

#[derive(Debug)]
pub enum ComputedName {
    /// Unqualified for a namespace or a processing instruction.
    Fixed(QName),
    Computed(Box<Expr>),
}

// Types

#[derive(Debug)]
pub struct SequenceType {
    /// `None` for `empty-sequence()`.
    pub items: Option<(ItemType, Occurrence)>,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occurrence {
    One,
    ZeroOrOne,
    ZeroOrMore,
    OneOrMore,
}

/// The target of a cast.
#[derive(Debug)]
pub struct SingleType {
    pub name: QName,
    pub optional: bool,
}

/// `None` stands for the `*` of `function(*)`, `map(*)` and `array(*)`.
#[derive(Debug)]
pub enum ItemType {
    Item,
    Atomic(QName),
    Node(Box<KindTest>),
    Function { annotations: Vec<Annotation>, signature: Option<Box<(Vec<SequenceType>, SequenceType)>> },
    Map(Option<Box<(QName, SequenceType)>>),
    Array(Option<Box<SequenceType>>),
}

/// A name that is `None` was left out or was `*`.
#[derive(Debug)]
pub enum KindTest {
    Node,
    /// Holds an `Element` or a `SchemaElement` test.
    Document(Option<Box<KindTest>>),
    Element {
        name: Option<QName>,
        type_name: Option<QName>,
        nillable: bool,
    },
    Attribute {
        name: Option<QName>,
        type_name: Option<QName>,
    },
    SchemaElement(QName),
    SchemaAttribute(QName),
    /// A target given as a string has its white space collapsed, and may be no name.
    ProcessingInstruction(Option<Text>),
    Comment,
    Text,
    NamespaceNode,
}
