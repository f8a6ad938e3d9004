export function percentile(values: ArrayLike<number>, fraction: number): number {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(fraction * sorted.length))] ?? NaN;
}

export function median(values: ArrayLike<number>): number {
  return percentile(values, 0.5);
}

/** Prints a figure beside its target. A miss fails the run. */
export function verdict(measure: string, value: number, most: number): void {
  if (!(value <= most)) process.exitCode = 1;
  console.log(
    `${value <= most ? 'met   ' : 'MISSED'}  ${measure}: ${value.toFixed(2)} (at most ${most})`,
  );
}
