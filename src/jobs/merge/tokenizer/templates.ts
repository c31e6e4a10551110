// The chat templates that a recipe can name. They give the same prompts as mergekit's of the same
// names, to the last space.

const ALPACA = String.raw`{%- set headings = {'user': 'Instruction', 'user_context': 'Input', 'assistant': 'Response'} -%}
{%- set preamble = namespace(text='') -%}
{%- for turn in messages if turn.role == 'system' -%}
  {%- set preamble.text = turn.content | trim -%}
{%- endfor -%}
{{- preamble.text ~ '\n\n' -}}
{%- for turn in messages -%}
  {%- if turn.role in headings -%}
    {{- '### ' ~ headings[turn.role] ~ ':\n' ~ (turn.content | trim) ~ ('' if loop.last else '\n\n') -}}
  {%- endif -%}
{%- endfor -%}
{{- '### Response:\n' if add_generation_prompt and (messages | last).role != 'assistant' else '' -}}`;

const CHATML = String.raw`{%- for turn in messages -%}
  {{- '<|im_start|>' ~ turn.role ~ '\n' ~ turn.content ~ '<|im_end|>\n' -}}
{%- endfor -%}
{{- '<|im_start|>assistant\n' if add_generation_prompt else '' -}}`;

const EXAONE = String.raw`{%- set indent = '    ' -%}
{%- set close = '[|endofturn|]' -%}
{%- if messages and (messages | first).role != 'system' -%}
  {{- indent ~ indent ~ '[|system|]' ~ close ~ '\n\n' -}}
{%- endif -%}
{%- for turn in messages -%}
  {{- indent ~ '[|' ~ turn.role ~ '|]' ~ turn.content ~ '\n' -}}
  {{- indent ~ indent ~ ('' if turn.role == 'user' else close) ~ '\n\n' -}}
{%- endfor -%}
{{- indent ~ '[|assistant|]\n' if add_generation_prompt else '' -}}`;

const LLAMA3 = String.raw`{%- macro header(role) -%}
  {{- '<|start_header_id|>' ~ role ~ '<|end_header_id|>\n\n' -}}
{%- endmacro -%}
{{- bos_token if messages else '' -}}
{%- for turn in messages -%}
  {{- header(turn.role) ~ (turn.content | trim) ~ '<|eot_id|>\n' -}}
{%- endfor -%}
{{- header('assistant') if add_generation_prompt else '' -}}`;

const MISTRAL = String.raw`{%- set skipped = 1 if (messages | first).role == 'system' else 0 -%}
{{- bos_token -}}
{%- for turn in messages[skipped:] -%}
  {%- set expected = 'user' if loop.index is odd else 'assistant' -%}
  {%- if turn.role != expected -%}
    {{- raise_exception('Expected a message from the ' ~ expected ~ ': the two take turns, after at most one system message.') -}}
  {%- elif expected == 'assistant' -%}
    {{- ' ' ~ turn.content ~ eos_token -}}
  {%- else -%}
    {%- set preamble = (messages | first).content ~ '\n\n' if skipped and loop.first else '' -%}
    {{- ' [INST] ' ~ preamble ~ turn.content ~ ' [/INST]' -}}
  {%- endif -%}
{%- endfor -%}`;

export const CHAT_TEMPLATES = new Map([
  ['alpaca', ALPACA],
  ['chatml', CHATML],
  ['exaone', EXAONE],
  ['llama3', LLAMA3],
  ['mistral', MISTRAL],
]);

export const CHAT_TEMPLATE_NAMES = [...CHAT_TEMPLATES.keys()];
