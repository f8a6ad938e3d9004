/** A slot, and the commands that are addressed to one: CCID 1.1, section 6.1. */
import { EMPTY } from '../../bytes';
import { type Command, CommandType, IccStatus, type ReplyBody } from '../../ccid/messages';
import { encodeParameters, parseParameters } from '../../ccid/parameters';
import { SlotError } from '../../ccid/slot-errors';
import { type Voltage, VOLTAGES } from '../../iso7816/atr';
import { seal } from '../card/block';
import type { SimulatedCard } from '../card/card';
import { decodePps } from '../card/pps';
import type { Chance } from '../faults';
import type { Abilities } from './abilities';
import { MessageChain } from './chain';
import { fail, type Job, Offset } from './job';
import { Line } from './line';

/** What a command yields; the interface adds the type and the status. */
export type Outcome = Pick<ReplyBody, 'abData' | 'bChainParameter' | 'bProtocolNum'>;

/** The commands that differ from one make of reader to the next. Both fail by `SlotFailure`. */
export interface Firmware {
  escape(abData: Buffer, job: Job): Promise<Buffer>;
  /** Gets the PIN; resolves to the APDU for the card and the T=1 prologue that goes before it. */
  secure(abData: Buffer, job: Job): Promise<{ apdu: Buffer; prologue: Buffer }>;
}

const NOTHING: Outcome = { abData: EMPTY };
const PARAMETERS_LENGTH = [5, 7];
const WITHOUT_DATA: readonly number[] = [
  CommandType.IccPowerOn,
  CommandType.IccPowerOff,
  CommandType.GetSlotStatus,
  CommandType.GetParameters,
  CommandType.ResetParameters,
];

export class Slot {
  readonly #reader: Abilities;
  readonly #firmware: Firmware;
  readonly #chain: MessageChain;
  #card?: SimulatedCard;
  #line?: Line;

  constructor(reader: Abilities, firmware: Firmware) {
    this.#reader = reader;
    this.#firmware = firmware;
    this.#chain = new MessageChain(reader.maxData);
  }

  get card(): SimulatedCard | undefined {
    return this.#card;
  }

  set card(card: SimulatedCard | undefined) {
    this.powerOff();
    this.#card = card;
  }

  get iccStatus(): number {
    if (this.#line) return IccStatus.active;
    return this.#card ? IccStatus.inactive : IccStatus.absent;
  }

  powerOff(): void {
    this.#line = undefined;
    this.#chain.reset();
  }

  execute(command: Command, job: Job): Outcome | Promise<Outcome> {
    const { bMessageType, abData } = command;
    if (abData.length > 0 && WITHOUT_DATA.includes(bMessageType)) fail(Offset.dwLength);
    switch (bMessageType) {
      case CommandType.XfrBlock:
        return this.#transfer(command, job);
      case CommandType.GetSlotStatus:
        return NOTHING;
      case CommandType.IccPowerOn:
        return this.#powerOn(command.bPowerSelect ?? 0, job.chance);
      case CommandType.IccPowerOff:
        this.powerOff();
        return NOTHING;
      case CommandType.SetParameters:
        this.#setParameters(command.bProtocolNum ?? 0, abData, job.chance);
        return this.#parameters();
      case CommandType.ResetParameters:
        this.#activeLine().resetParameters();
        return this.#parameters();
      case CommandType.GetParameters:
        return this.#parameters();
      case CommandType.Secure:
        return this.#secure(command, job);
      case CommandType.Escape:
        return this.#firmware.escape(abData, job).then((answer) => this.#whole(answer));
      default:
        return fail(SlotError.CMD_NOT_SUPPORTED);
    }
  }

  #activeLine(): Line {
    return this.#line ?? fail(SlotError.ICC_MUTE);
  }

  #voltagesFor(bPowerSelect: number): readonly Voltage[] {
    const { voltages, picksVoltage } = this.#reader;
    if (bPowerSelect === 0 && picksVoltage) return voltages;
    const voltage = VOLTAGES[bPowerSelect - 1];
    return voltage && voltages.includes(voltage) ? [voltage] : fail(Offset.byte7);
  }

  /** An active card keeps its supply and gets a warm reset. */
  #powerOn(bPowerSelect: number, chance: Chance): Outcome {
    const voltages = this.#voltagesFor(bPowerSelect);
    const card = this.#card ?? fail(SlotError.ICC_MUTE);
    const warm = this.#line !== undefined;
    this.powerOff();
    if (!warm && !voltages.some((voltage) => card.worksAt(voltage))) fail(SlotError.ICC_MUTE);

    let line = new Line(this.#reader, card.reset(warm));
    if (line.card.atrBytes.length === 0) fail(SlotError.ICC_MUTE);
    if (this.#reader.features.autoNegotiation && !line.negotiate(chance, true)) {
      line = new Line(this.#reader, card.reset(true));
      if (!line.negotiate(chance, false)) fail(SlotError.ICC_PROTOCOL_NOT_SUPPORTED);
    }
    const outcome = this.#whole(line.card.atrBytes);
    this.#line = line;
    return outcome;
  }

  #setParameters(protocol: number, abData: Buffer, chance: Chance): void {
    if (this.#reader.features.autoNegotiation) fail(SlotError.CMD_NOT_SUPPORTED);
    if (!this.#reader.protocols.includes(protocol)) fail(Offset.byte7);
    if (abData.length !== PARAMETERS_LENGTH[protocol]) fail(Offset.dwLength);
    const parameters = parseParameters(protocol, abData);
    const { bmTCCKS, bClockStop, bIFSC } = parameters;
    if (protocol === 0 ? bmTCCKS & ~0x02 : (bmTCCKS & ~0x03) !== 0x10) fail(Offset.abData + 1);
    if (bClockStop > 3) fail(Offset.abData + 4);
    if (bIFSC === 0xff) fail(Offset.abData + 5);
    this.#activeLine().setParameters(protocol, parameters, chance);
  }

  #parameters(): Outcome {
    const { protocol, parameters } = this.#activeLine();
    return { bProtocolNum: protocol, abData: encodeParameters(parameters) };
  }

  async #transfer({ abData, bBWI = 0, wLevelParameter = 0 }: Command, job: Job): Promise<Outcome> {
    const line = this.#activeLine();
    if (wLevelParameter !== 0 && this.#reader.level !== 'extended-apdu')
      fail(Offset.wLevelParameter);
    const data = this.#chain.receive(wLevelParameter, abData);
    if (!Buffer.isBuffer(data)) return data;
    const pps = decodePps(data);
    if (pps) return { abData: line.select(pps, job.chance) };
    return this.#respond(await line.exchange(data, bBWI, job.chance), job);
  }

  async #secure({ abData, bBWI = 0, wLevelParameter }: Command, job: Job): Promise<Outcome> {
    if (this.#reader.bPINSupport === 0) fail(SlotError.CMD_NOT_SUPPORTED);
    if (wLevelParameter !== 0) fail(Offset.wLevelParameter);
    const line = this.#activeLine();
    this.#chain.reset();
    const { apdu, prologue } = await this.#firmware.secure(abData, job);
    if (job.ended) return NOTHING;
    const data = line.carriesBlocks ? seal(prologue, apdu, line.edc) : apdu;
    return this.#respond(await line.exchange(data, bBWI, job.chance), job);
  }

  #respond(response: Buffer, job: Job): Outcome {
    if (job.ended) return NOTHING;
    if (this.#reader.level === 'extended-apdu') return this.#chain.respond(response);
    return this.#whole(response);
  }

  #whole(abData: Buffer): Outcome {
    return abData.length > this.#reader.maxData ? fail(SlotError.XFR_OVERRUN) : { abData };
  }
}
