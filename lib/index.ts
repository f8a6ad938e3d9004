/// <reference types="node" preserve="true" />
/// <reference lib="esnext.disposable" preserve="true" />
import './bundle-check';

export { listReaders } from './discovery/list';
export { openReader } from './reader/open';
export { watchReaders } from './reader/watcher';
export { CcidError } from './errors';
export { parseApdu } from './iso7816/apdu';
export { parseAtr } from './iso7816/atr';
export { describeStatusWord } from './iso7816/status-words';
export { previewPin } from './pin/preview';

export type { Bytes } from './bytes';
export type { RecordOptions } from './capture/record/recorder';
export type { Logger } from './ccid/call';
export type { ClassDescriptor, ExchangeLevel, Features } from './ccid/descriptor';
export type { ErrorCode } from './errors';
export type { Apdu } from './iso7816/apdu';
export type { CommandFields } from './iso7816/command';
export type { Atr, InterfaceBytes, Protocol, Voltage } from './iso7816/atr';
export type { PinFormatName, PinLayout, PinPosition } from './pin/formats';
export type { PinPad } from './pin/pad';
export type {
  ChangePinRequest,
  ChangePinOptions,
  PinOptions,
  VerifyPinRequest,
} from './pin/request';
export type { PinResult, PinStatus } from './pin/result';
export type { ChangePinFields, VerifyPinFields } from './pin/structure';
export type { Keys, KeysEndReason, KeysOptions } from './acr83/keypad';
export type { Card, TransmitOptions } from './reader/card';
export type { CardResponse } from './tpdu/session';
export type { ReaderFilter } from './discovery/filter';
export type { ReaderInfo } from './discovery/reader-info';
export type { OpenOptions } from './reader/open';
export type { CallOptions } from './slot/queue';
export type { ConnectOptions, Reader, ReaderEvents } from './reader/reader';
export type { MaskHook } from './secrets/policy';
export type { SlotStatus } from './slot/slot';
export type { Quirk } from './discovery/quirk';
export type { Watcher, WatcherEvents, WatchOptions } from './reader/watcher';
export type { ControlSetup, UsbDescriptors, UsbDevice } from './usb/device';
