/** A replay and the driver that opens it share one policy, so a hook given to either serves both. */
import type { UsbDescriptors } from '../usb/device';
import { SecretsPolicy } from './policy';

/** By the descriptors, which a caller's wrapper around the device passes on. */
const policies = new WeakMap<UsbDescriptors, SecretsPolicy>();

export function sharePolicy(descriptors: UsbDescriptors, policy: SecretsPolicy): void {
  policies.set(descriptors, policy);
}

export function policyFor(descriptors: UsbDescriptors): SecretsPolicy {
  return policies.get(descriptors) ?? new SecretsPolicy();
}
