export const CHAT_TEMPLATE_NAMES = ['alpaca', 'chatml', 'exaone', 'llama3', 'mistral'];
