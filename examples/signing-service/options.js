// With --simulate there is no hardware: the simulator has a PIV card, and types its PIN at each prompt.
import { simulate, simulatePivCard } from 'usb-ccid/simulator';

export const port = Number(process.env.PORT ?? 8080);

export function readerOptions() {
  if (!process.argv.includes('--simulate')) return {};
  const device = simulate('acr83', { card: simulatePivCard() });
  return { devices: [device.on('keypad', () => device.keypad.press('123456', 'enter'))] };
}

export function onStop(stop) {
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, stop);
}
