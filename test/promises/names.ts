import ts from 'typescript';

// The names that users and their scripts type, as lines of text. `root` is a built checkout, today's or a release's.

function linesOfCommand(command, words: string[]): string[] {
  const name = words.join(' ');
  const operands = command.registeredArguments.flatMap((operand, index) => [
    `operand ${index + 1}`,
    ...(operand.required ? [] : [`operand ${index + 1} may be left out`]),
    ...(operand.variadic ? [`operand ${index + 1} may be repeated`] : []),
    ...(operand.argChoices ?? []).map((choice) => `operand ${index + 1} = ${choice}`),
  ]);
  const flags = command.options.flatMap(({ short, long, required, argChoices = [] }) => [
    `${long}${required ? ' VALUE' : ''}`,
    ...(short ? [`${short} is ${long}`] : []),
    ...argChoices.map((choice) => `${long} = ${choice}`),
  ]);
  return [
    name,
    ...[...operands, ...flags].map((line) => `${name}: ${line}`),
    ...command.commands.flatMap((each) => linesOfCommand(each, [...words, each.name()])),
  ];
}

export async function commandLines(root: string): Promise<string[]> {
  const { buildProgram } = await import(`${root}/src/cli/program.ts`);
  return linesOfCommand(buildProgram(undefined, []), ['snapferry']);
}

function linesOfSchema(schema, path: string): string[] {
  const parts = [...(schema.pipe?.slice(1) ?? []), schema.wrapped ?? [], schema.item ?? []].flat();
  const keys = Object.entries(schema.entries ?? {}).map(([key, inner]) => [path ? `${path}.${key}` : key, inner]);
  return [
    ...(schema.type === 'picklist' ? schema.options.map((choice) => `${path} = ${choice}`) : []),
    ...parts.flatMap((part) => linesOfSchema(part, path)),
    ...keys.flatMap(([key, inner]) => [key, ...linesOfSchema(inner, key)]),
  ];
}

export async function configLines(root: string): Promise<string[]> {
  return linesOfSchema((await import(`${root}/src/config/schema.ts`)).CONFIG, '');
}

/** The exported values, and the keys and fixed words of the exported types. */
export async function exportLines(root: string): Promise<string[]> {
  const entry = `${root}/src/index.ts`;
  const program = ts.createProgram([entry], { strict: true, module: ts.ModuleKind.NodeNext, types: [] });
  const checker = program.getTypeChecker();
  const isOurs = ({ declarations }) =>
    !declarations || declarations[0].getSourceFile().fileName.startsWith(`${root}/src/`);
  const linesOfType = (type, path: string): string[] => {
    if (type.isStringLiteral()) return path.endsWith('.code') ? [] : [`${path} = ${type.value}`];
    if (type.isUnion()) return type.types.flatMap((each) => linesOfType(each, path));
    if (checker.isArrayType(type)) return linesOfType(checker.getTypeArguments(type)[0], `${path}[]`);
    const isObject = type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection);
    return (isObject ? type.getProperties().filter(isOurs) : []).flatMap((property) => {
      const key = `${path}.${property.name}`;
      return [key, ...linesOfType(checker.getTypeOfSymbol(property), key)];
    });
  };
  const types = checker
    .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)))
    .flatMap((symbol) => [symbol.name, ...linesOfType(checker.getDeclaredTypeOfSymbol(symbol), symbol.name)]);
  const values = Object.entries(await import(`${root}/dist/index.js`));
  return [...types, ...values.map(([name, value]) => `${name} is a ${typeof value}`)];
}
