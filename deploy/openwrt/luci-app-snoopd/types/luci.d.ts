// What the pages use of LuCI. Children are arrays here, because LuCI reads a bare string as HTML.
// None is null, which older versions print.

type Child = Node | string;

declare function E<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Record<string, string | number | ((event: Event) => void)>,
  children: Child[],
): HTMLElementTagNameMap[Tag];
declare function _(text: string): string;

interface String {
  format(...values: (string | number | undefined)[]): string;
}

declare const L: { url(path: string): string };
declare const dom: { content(parent: Node, children: Child[]): void };
declare const poll: { add(step: () => Promise<void> | undefined): void };
declare const rpc: {
  declare<Result>(call: { object: string; method: string; params?: string[]; reject: true }): (...values: string[]) => Promise<Result>;
};
declare const view: {
  extend(members: { load?(): Promise<void>; render(): Node | Promise<Node>; handleSave?: null; handleSaveApply?: null; handleReset?: null }): object;
};

declare const uci: {
  load(config: string): Promise<void>;
  unload(config: string): void;
  sections(config: string, type?: string): { ".name": string; ".type": string }[];
  get(config: string, id: string, key: string): string | string[] | null | undefined;
  set(config: string, id: string, key: string, value: string): void;
  remove(config: string, id: string): void;
};

interface FormOption {
  option: string;
  default: string;
  retain: boolean;
  value(word: string, label: string): void;
  load(id: string): string | undefined;
  write(id: string, value: string): void;
}

// Titles and help are HTML.
interface FormSection {
  sectiontype: string;
  children: FormOption[];
  option(kind: OptionClass, key: string, title: string, help?: string): FormOption;
  handleRemove(id: string): Promise<void>;
}

interface FormMap {
  section(kind: SectionClass, type: string, title: string, help: string): FormSection;
  load(): Promise<void>;
  parse(): Promise<void>;
  save(beforeSaving: (() => Promise<void>) | null, silent?: boolean): Promise<void>;
  reset(): Promise<void>;
  render(): Promise<Node>;
}

type OptionClass = new () => FormOption;
type SectionClass = new () => FormSection;

declare const form: { Map: new (config: string, title: string, help: string) => FormMap } &
  Record<"TypedSection" | "TableSection", SectionClass> &
  Record<"Flag" | "Value" | "ListValue" | "DynamicList" | "DummyValue", OptionClass>;
